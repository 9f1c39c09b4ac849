// Writes dist/commonjs/: the shipped code once more, for loaders that cannot require an ES module, such as Jest's.
//
// Node never takes it: `imports` in package.json sends every loader that can require ES modules to those.
// It is converted file by file, so that its subpaths share their state as the originals do.
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import { build } from 'esbuild'
import { manifest, root } from './project.js'

const dist = join(root, 'dist')
const target = join(dist, 'commonjs')

const shared = {
  absWorkingDir: root,
  bundle: true,
  platform: 'node',
  format: 'cjs',
  target: 'es2023',
  // Jest has no import() either, so what is loaded on demand is required on demand.
  supported: { 'dynamic-import': false },
  logOverride: { 'empty-import-meta': 'error' }
}

const packageOf = (specifier) => /^(@[^/]+\/)?[^/]+/.exec(specifier)[0]

const folderOf = (name) => join(root, 'node_modules', name)

function isOnlyEsm (name) {
  const { type, exports, main } = JSON.parse(readFileSync(join(folderOf(name), 'package.json'), 'utf8'))
  return type === 'module' && !/"require"|\.cjs"/.test(JSON.stringify([exports, main]))
}

const onlyEsm = Object.keys(manifest.dependencies).filter(isOnlyEsm)

/** Leaves every import as it is, except those of `onlyEsm`, which it adds to `needed` and points at vendor/. */
const keepImports = (needed) => ({
  name: 'keep-imports',
  setup ({ onResolve }) {
    onResolve({ filter: /./ }, ({ path, importer, kind }) => {
      if (kind === 'entry-point') return undefined
      if (!onlyEsm.includes(packageOf(path))) return { path, external: true }
      needed.add(path)
      const vendored = relative(dirname(importer), join(dist, 'vendor', path, 'index.js'))
      return { path: vendored.replaceAll(sep, '/'), external: true }
    })
  }
})

/** A dependency that has no CommonJS of its own is bundled, and its licence goes with it. */
async function vendor (specifier) {
  const folder = join(target, 'vendor', specifier)
  const outfile = join(folder, 'index.js')
  await build({ ...shared, entryPoints: [specifier], outfile, banner: { js: '"use strict";' } })
  const source = folderOf(packageOf(specifier))
  const licences = readdirSync(source).filter((file) => /^licen[cs]e/i.test(file))
  for (const file of licences) cpSync(join(source, file), join(folder, file))
}

export async function writeCommonJs () {
  const entryPoints = manifest.files.filter((pattern) => pattern.endsWith('.js'))
  const needed = new Set()
  await build({ ...shared, entryPoints, outbase: dist, outdir: target, plugins: [keepImports(needed)] })
  await Promise.all([...needed].map(vendor))
  writeFileSync(join(target, 'package.json'), '{ "type": "commonjs" }\n')
}
