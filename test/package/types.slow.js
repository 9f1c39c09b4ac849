import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { root } from '../../scripts/project.js'
import { createAppWithCopy } from './copied.js'
import { compile } from './tools.js'

const read = (file) => readFileSync(new URL(`types/${file}`, import.meta.url), 'utf8')

/** A project of the given module type that has this checkout, as `npm run build` leaves it, for a dependency. */
function checkProject (t, type, files, options) {
  const folder = t.testdir({
    ...Object.fromEntries(['exact.ts', ...files].map((file) => [file, read(file)])),
    'package.json': JSON.stringify({ type }),
    node_modules: { 'fastify-ws-auth': t.fixture('symlink', root) }
  })
  return t.resolves(compile(folder, files, { module: 'nodenext', noEmit: true, ...options }))
}

t.test('in an ES module, routes and augmented claims are inferred, and wrong options do not compile', (t) => {
  return checkProject(t, 'module', ['any-app.ts', 'channels.ts', 'typed-route.ts', 'options.ts'])
})

t.test('a client gets the types of the server\'s channels, and a library can export them', (t) => {
  // Through a link, TypeScript could name a type that the package does not export.
  const app = createAppWithCopy(t)
  for (const file of ['exact.ts', 'typed-channels.ts']) writeFileSync(join(app, file), read(file))
  return t.resolves(compile(app, ['typed-channels.ts'], { module: 'nodenext', declaration: true, skipLibCheck: true }))
})

t.test('routes are inferred in CommonJS too, where require gives the plugin with its exports', (t) => {
  return checkProject(t, 'commonjs', ['typed-route.ts', 'options.ts', 'require.cts'])
})

// An augmentation holds for a whole project, so this one shares its project with no other file.
for (const type of ['module', 'commonjs']) {
  t.test(`the names that an app registers are checked, with "type": "${type}"`, (t) =>
    checkProject(t, type, ['registered.ts'], { skipLibCheck: true })
  )
}
