// Lint rules for the layout that docs/design/architecture.md describes.
import { existsSync, readFileSync } from 'node:fs'
import { dirname, relative, resolve, sep } from 'node:path'
import ts from 'typescript'
import { root } from './project.js'

const BASE = ['types', 'support', 'protocol']
const CORE = [...BASE, 'compat', 'core']

/** The other folders that each may import. A folder that is not here may import none. */
const MAY_IMPORT = {
  support: ['types'],
  protocol: ['types'],
  compat: BASE,
  core: CORE,
  brokers: CORE,
  issuers: CORE,
  'first-message': CORE,
  resume: CORE,
  calls: CORE,
  channels: [...CORE, 'calls'],
  hub: [...CORE, 'calls'],
  integrations: [...CORE, 'issuers', 'first-message'],
  fallback: [...CORE, 'hub'],
  emitter: [...CORE, 'channels', 'hub'],
  client: ['types', 'protocol'],
  react: ['types', 'client'],
  // The files directly in lib/ are loaded by every app. They may name any feature in `import()`.
  lib: [...CORE, 'brokers/memory', 'channels/audience.ts']
}

/** An import of types loads nothing, so these may go further. */
const MAY_IMPORT_TYPES = { channels: ['resume'], lib: ['resume'] }

/** A part of the core may load only those before it. */
const CORE_ORDER = ['wire', 'groups', 'identity', 'policy', 'connections', 'node', 'handshake']

/** The words of features. No name in the core may have one. */
const FEATURE_WORDS = /hub|channel|presence|subscription|resum(?!e$)|issuers|introspect|logout|first_?message|tunnel|redis|postgres/i

function placeOf (file) {
  const [top, ...rest] = relative(root, file).split(sep)
  const isInFolder = top === 'lib' && rest.length > 1
  return { folder: isInFolder ? rest[0] : top, part: rest[1], path: top === 'lib' ? rest.join('/') : top }
}

function mayImport (file, { target, kind }) {
  const [from, to] = [file, target].map(placeOf)
  if (from.folder === 'core' && to.folder === 'core' && kind !== 'types') {
    const rankOf = ({ part }) => CORE_ORDER.includes(part) ? CORE_ORDER.indexOf(part) : Infinity
    return rankOf(to) <= rankOf(from)
  }
  // The log is written once for all stores, and the default broker must not load it.
  if (from.folder === 'brokers' && to.folder === 'brokers' && from.part !== to.part) {
    return to.part === 'log' && from.part !== 'memory'
  }
  if (from.folder === to.folder || (from.folder === 'lib' && kind === 'on demand')) return true
  const allowed = [...MAY_IMPORT[from.folder] ?? [], ...kind === 'types' ? MAY_IMPORT_TYPES[from.folder] ?? [] : []]
  return allowed.some((place) => to.path === place || to.path.startsWith(`${place}/`))
}

function importsOf (file, text = readFileSync(file, 'utf8')) {
  const imports = []
  function visit (node) {
    const isOnDemand = ts.isCallExpression(node) && node.expression.kind === ts.SyntaxKind.ImportKeyword
    const isInType = ts.isImportTypeNode(node)
    const specifier = isOnDemand ? node.arguments[0] : isInType ? node.argument.literal : node.moduleSpecifier
    if (specifier?.text?.startsWith('.')) {
      const kind = isOnDemand ? 'on demand' : isInType || (node.importClause ?? node).isTypeOnly ? 'types' : 'code'
      imports.push({ target: resolve(dirname(file), specifier.text.replace(/\.js$/, '.ts')), kind, at: specifier.end })
    }
    ts.forEachChild(node, visit)
  }
  visit(ts.createSourceFile(file, text, ts.ScriptTarget.Latest))
  return imports
}

const known = new Map()

/** The files through which `file` loads `goal`, if it does. */
function pathTo (goal, file, seen) {
  if (file === goal) return [file]
  if (seen.has(file) || !existsSync(file)) return undefined
  seen.add(file)
  if (!known.has(file)) known.set(file, importsOf(file).filter(({ kind }) => kind === 'code'))
  for (const { target } of known.get(file)) {
    const rest = pathTo(goal, target, seen)
    if (rest !== undefined) return [file, ...rest]
  }
}

/** A rule that reports each import for which `problemWith` gives a message. */
const importRule = (problemWith) => ({
  create: ({ filename, sourceCode, report }) => ({
    Program () {
      for (const found of importsOf(filename, sourceCode.text)) {
        const message = problemWith(filename, found)
        if (message) report({ loc: sourceCode.getLocFromIndex(found.at), message })
      }
    }
  })
})

export const layers = {
  rules: {
    direction: importRule((file, found) => {
      const [from, to] = [file, found.target].map((path) => relative(root, path))
      return !mayImport(file, found) && `${from} may not import ${to}; see docs/design/architecture.md`
    }),
    'no-circle': importRule((file, { target, kind }) => {
      const circle = kind === 'code' && pathTo(file, target, new Set())
      const steps = circle && [file, ...circle].map((step) => relative(root, step))
      return steps && `These imports form a circle: ${steps.join(' → ')}`
    }),
    names: {
      create: ({ filename, report }) => ({
        'Identifier, PrivateIdentifier' (node) {
          if (placeOf(filename).folder !== 'core' || !FEATURE_WORDS.test(node.name)) return
          report({ node, message: `"${node.name}" names a feature; use one of the core's plug points` })
        }
      })
    }
  }
}
