// Writes dist/server/: the server's code in a few files, because Node takes longer to load a module than to run it.
//
// Subpaths share chunks, so each module exists once. What lib/ loads with import() gets a chunk of its own.
// Nothing is minified, and source maps lead back to lib/. The client is left out: pages may load its files as they are.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { build } from 'esbuild'
import { root } from './project.js'

/** The main files of the features that run only beside the plugin. The emitter, brokers and providers do not. */
const FEATURE = /[\\/]lib[\\/](channels|fallback|first-message|hub|integrations|issuers|resume)[\\/]index\.ts$/

/**
 * esbuild makes one chunk for each set of entries that share a file, which would cut the core into dozens.
 * If each feature imports the whole core, the core stays in one piece.
 */
const keepCoreTogether = {
  name: 'keep-core-together',
  setup ({ onLoad }) {
    onLoad({ filter: FEATURE }, ({ path }) => {
      return { loader: 'ts', contents: `${readFileSync(path, 'utf8')}\nimport '../plugin.js'\n` }
    })
  }
}

/** The folder of lib/ that gave a chunk most of its code. */
function mainFolderOf ({ inputs }) {
  const sizes = new Map()
  for (const [file, { bytesInOutput }] of Object.entries(inputs)) {
    const folder = /^lib\/([^/]+)\//.exec(file)?.[1] ?? 'core'
    sizes.set(folder, (sizes.get(folder) ?? 0) + bytesInOutput)
  }
  return [...sizes.keys()].sort((a, b) => sizes.get(b) - sizes.get(a))[0] ?? 'chunk'
}

/** Gives a function that turns each `chunk-HASH.js` in a text into a name such as `core-HASH.js`, for stack traces. */
function chunkNamer ({ outputs }) {
  const folders = new Map(Object.entries(outputs).map(([file, output]) => [basename(file), mainFolderOf(output)]))
  return (text) => text.replace(/\bchunk-[A-Z\d]{8}\.js/g, (name) => name.replace('chunk', folders.get(name)))
}

/**
 * esbuild writes a class that names itself as `var Name = class _Name`, and stack traces would show `_Name`.
 * Its option `keepNames` would mend that too, but adds a call wherever a closure is made.
 */
function restoreClassNames (code) {
  const names = new Set(Array.from(code.matchAll(/^var (\w+) = class _\1\b/gm), ([, name]) => name))
  return code.replace(/(?<![\w$#])_(\w+)/g, (word, name) => names.has(name) ? name : word)
}

/** `modules` are paths such as `lib/hub/index.js`, which becomes dist/server/hub/index.js. */
export async function writeBundle (modules) {
  const { outputFiles, metafile } = await build({
    absWorkingDir: root,
    entryPoints: modules.map((module) => module.replace(/\.js$/, '.ts')),
    outbase: 'lib',
    outdir: 'dist/server',
    bundle: true,
    splitting: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'es2023',
    sourcemap: true,
    sourcesContent: false,
    plugins: [keepCoreTogether],
    metafile: true,
    write: false
  })
  const nameChunks = chunkNamer(metafile)
  for (const { path, text } of outputFiles) {
    mkdirSync(dirname(path), { recursive: true })
    const file = join(dirname(path), nameChunks(basename(path)))
    writeFileSync(file, path.endsWith('.map') ? text : restoreClassNames(nameChunks(text)))
  }
}
