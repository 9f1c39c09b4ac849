// Lint rules for the layout that docs/architecture.md describes. Both count imports of types too, which
// eslint-plugin-import-x's no-cycle leaves out.
import { existsSync, readFileSync } from 'node:fs'
import { dirname, relative, resolve, sep } from 'node:path'
import ts from 'typescript'
import { root } from './project.js'

/** A folder may import from those before it. The files directly in lib/ wire all of them together. */
const ORDER = [
  'types', 'support', 'protocol', 'compat', 'wire', 'groups', 'identity', 'policy', 'connections', 'brokers',
  'resume', 'node', 'handshake', 'manager', 'calls', 'channels', 'hub', 'integrations', 'emitter', 'lib'
]

/** Folders that may import only these. The client and the hook run in browsers. */
const ONLY = {
  protocol: ['types'],
  groups: ['types', 'support'],
  brokers: ['types', 'support', 'identity'],
  client: ['types', 'protocol'],
  react: ['types', 'client']
}

function folderOf (file) {
  const [top, folder, ...rest] = relative(root, file).replace(/first-message|compat\/neighbours/, 'handshake').replace('issuers', 'identity').replace('core/', '').split(sep)
  return top === 'lib' && rest.length > 0 ? folder : top
}

function mayImport (from, to) {
  if (from === to) return true
  if (from in ONLY) return ONLY[from].includes(to)
  return ORDER.includes(to) && ORDER.indexOf(to) < ORDER.indexOf(from)
}

function importsOf (file, text = readFileSync(file, 'utf8')) {
  return ts.preProcessFile(text).importedFiles
    .filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({ target: resolve(dirname(file), fileName.replace(/\.js$/, '.ts')), position: pos }))
}

const known = new Map()

/** The files through which `file` imports `goal`, if it does. */
function pathTo (goal, file, seen) {
  if (file === goal) return [file]
  if (seen.has(file) || !existsSync(file)) return undefined
  seen.add(file)
  if (!known.has(file)) known.set(file, importsOf(file))
  for (const { target } of known.get(file)) {
    const rest = pathTo(goal, target, seen)
    if (rest !== undefined) return [file, ...rest]
  }
}

/** A rule that reports each import for which `problemWith` gives a message. */
const importRule = (problemWith) => ({
  create: ({ filename, sourceCode, report }) => ({
    Program () {
      for (const { target, position } of importsOf(filename, sourceCode.text)) {
        const message = problemWith(filename, target)
        if (message) report({ loc: sourceCode.getLocFromIndex(position), message })
      }
    }
  })
})

export const layers = {
  rules: {
    direction: importRule((file, target) => {
      const [from, to] = [file, target].map(folderOf)
      return !mayImport(from, to) && `${from} may not import from ${to}; hand it what it needs`
    }),
    'no-circle': importRule((file, target) => {
      const circle = pathTo(file, target, new Set())
      return circle && `These imports form a circle: ${[file, ...circle].map((step) => relative(root, step)).join(' → ')}`
    })
  }
}
