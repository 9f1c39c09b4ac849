import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import t from 'tap'
import { root } from '../../scripts/project.js'
import { RELEASED_COMMITS } from '../../scripts/released.js'
import { releases } from '../helpers/released.js'
import { compile } from '../package/tools.js'
import { readFixture } from './scenario.js'

const versions = Object.keys(releases)

/** The programs in a release's own tests, by project, since an augmentation holds for a whole project. */
const OWN_PROGRAMS = {
  0.1: [['hub/usage', 'package/types/exact', 'package/types/options', 'package/types/typed-route']],
  0.2: [
    ['hub/usage', ...['any-app', 'channels', 'exact', 'options', 'typed-route'].map((name) => `package/types/${name}`)],
    ['package/types/registered']
  ]
}

/** Compiles `programs`, given by file name, in a project that depends on today's package. */
function check (t, programs, otherFiles) {
  const folder = t.testdir({
    'package.json': '{ "type": "module" }',
    node_modules: { 'fastify-ws-auth': t.fixture('symlink', root) },
    ...programs,
    ...otherFiles
  })
  return t.resolves(compile(folder, Object.keys(programs), { module: 'nodenext', noEmit: true, skipLibCheck: true }))
}

const readAll = (folder, names) =>
  Object.fromEntries(names.map((name) => [name, readFileSync(join(folder, name), 'utf8')]))

const readTypes = (kind, versions) =>
  readAll(join(import.meta.dirname, 'types'), versions.map((v) => `${kind}-${v}.ts`))

function importEveryName (version) {
  return Object.entries(readFixture(version, 'exports').modules).map(([specifier, { values, types }], i) => {
    return `import type { ${[...Object.keys(values), ...types].map((name) => `${name} as ${name}${i}`).join(', ')} } ` +
      `from '${specifier}'`
  }).join('\n')
}

t.test('every released name can still be imported, and programs for the releases still compile', (t) => {
  const imports = Object.fromEntries(versions.map((version) => [`names-${version}.ts`, importEveryName(version)]))
  return check(t, { ...imports, ...readTypes('program', versions) })
})

for (const [index, { version, skip, root: releaseRoot }] of Object.values(releases).entries()) {
  t.test(`today's types take what a program for ${version} gives, and give what it takes`, { skip }, (t) => {
    const folder = join(releaseRoot, 'types')
    const types = readAll(folder, readdirSync(folder))
    // Each declaration of a unique symbol is a type of its own, and a program sees only one of them.
    types['tenants.ts'] &&= types['tenants.ts'].replace(/export const ANY.*/, "export { ANY } from 'fastify-ws-auth'")
    return check(t, readTypes('assignable', versions.slice(0, index + 1)), { released: { types } })
  })

  for (const paths of OWN_PROGRAMS[version]) {
    t.test(`the type tests of ${version} still compile: ${paths.map((path) => basename(path)).join(', ')}`, { skip }, (t) => {
      return check(t, Object.fromEntries(paths.map((path) => {
        const source = execFileSync(
          'git',
          ['show', `${RELEASED_COMMITS[version]}:test/${path}.ts`],
          { cwd: root, encoding: 'utf8' }
        )
        // What a release refused, a later one may allow.
        return [`${basename(path)}.ts`, source.replaceAll('@ts-expect-error', '@ts-ignore')]
      })))
    })
  }
}
