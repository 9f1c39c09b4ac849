// Writes dist/entries/: what `require` loads, and the types of both module systems.
//
// Each .cjs entry loads the ES modules through require(esm), so a program that mixes both systems has one copy.
// It names them through `imports` in package.json, which gives a loader without require(esm) dist/commonjs/ instead.
// The types exist once, as CommonJS declarations, since every TypeScript setting can import those.
// With a copy for each system, a program that met both would augment Fastify twice and `Claims` by halves.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, dirname, join, posix } from 'node:path'
import ts from 'typescript'
import { manifest, root } from './project.js'

const dist = join(root, 'dist')
const target = join(dist, 'entries')
// A folder of their own, since the package.json that makes them CommonJS would hide `imports` from the entries.
const declarations = join(target, 'declarations')

const declarationOf = (module) => module.replace(/\.js$/, '.d.ts')

/**
 * Each pair of `import` and `require` conditions, as the entry's `name` and two paths within dist/:
 * the file that is `shipped`, and the `module` as tsc wrote it. They differ for what is bundled.
 */
function findEntries (conditions) {
  if (typeof conditions === 'string') return []
  if (conditions.import === undefined) return Object.values(conditions).flatMap(findEntries)
  const shipped = posix.relative('dist', conditions.import.default)
  return [{ name: basename(conditions.require, '.cjs'), shipped, module: shipped.replace(/^server/, 'lib') }]
}

export const entries = findEntries(manifest.exports)

/** Copies a module's declarations and all that they import, which leaves the internal ones out. */
function copyDeclarations (module) {
  const file = declarationOf(module)
  if (existsSync(join(declarations, file))) return
  // To an ES module, a CommonJS package's default export is what `require` gives, namespace and all.
  const text = readFileSync(join(dist, file), 'utf8')
    .replace(/^import (\w+) from ('[^.].*');$/gm, 'import $1 = require($2);')
  mkdirSync(dirname(join(declarations, file)), { recursive: true })
  writeFileSync(join(declarations, file), text)
  for (const { fileName } of ts.preProcessFile(text).importedFiles) {
    if (fileName.startsWith('.')) copyDeclarations(join(dirname(file), fileName))
  }
}

function exportsOf (module) {
  const file = join(declarations, declarationOf(module))
  const program = ts.createProgram([file], { noResolve: true, noLib: true, types: [] })
  const checker = program.getTypeChecker()
  return checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))).map(({ name }) => name)
}

const namedOnly = ({ shipped, module }) => ({
  '.cjs': [`module.exports = require('#${shipped}')`],
  '.d.cts': [`export * from './declarations/${module}'`],
  '.d.mts': [`export * from './declarations/${module}'`]
})

/** `require` gives the plugin itself, with the other exports on it, as Fastify's own plugins do. */
const withPlugin = ({ shipped, module }, names) => ({
  '.cjs': [
    `const api = require('#${shipped}')`,
    'module.exports = api.default',
    'Object.assign(module.exports, api)'
  ],
  '.d.cts': [
    `import api = require('./declarations/${module}')`,
    `import { ${names.join(', ')} } from './declarations/${module}'`,
    'declare function plugin (...parameters: Parameters<typeof api.default>): ReturnType<typeof api.default>',
    'declare namespace plugin {',
    `  export { plugin as default, ${names.join(', ')} }`,
    '}',
    'export = plugin'
  ],
  '.d.mts': [
    `import api = require('./declarations/${module}')`,
    'declare const plugin: typeof api.default',
    'export default plugin',
    `export * from './declarations/${module}'`
  ]
})

export function writeEntries () {
  for (const entry of entries) {
    copyDeclarations(entry.module)
    const names = exportsOf(entry.module)
    const named = names.filter((name) => name !== 'default')
    const files = names.includes('default') ? withPlugin(entry, named) : namedOnly(entry)
    for (const [extension, lines] of Object.entries(files)) {
      writeFileSync(join(target, entry.name + extension), `${lines.join('\n')}\n`)
    }
  }
  writeFileSync(join(declarations, 'package.json'), '{ "type": "commonjs" }\n')
}
