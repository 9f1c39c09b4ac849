import { readFileSync } from 'node:fs'
import t from 'tap'
import { root } from '../../scripts/project.js'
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

t.test('the same holds in CommonJS, where require gives the plugin with its exports', (t) => {
  return checkProject(t, 'commonjs', ['typed-route.ts', 'options.ts', 'require.cts'])
})

// An augmentation holds for a whole project, so this one shares its project with no other file.
for (const type of ['module', 'commonjs']) {
  t.test(`the names that an app registers are checked, with "type": "${type}"`, (t) =>
    checkProject(t, type, ['registered.ts'], { skipLibCheck: true })
  )
}
