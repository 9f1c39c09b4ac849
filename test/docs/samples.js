// Finds the code samples in Markdown, and type-checks them against the package as `npm run build` leaves it.
import { join } from 'node:path'
import ts from 'typescript'
import { root } from '../../scripts/project.js'

const CODE = ['js', 'jsx', 'ts', 'tsx']
const NOT_CODE = ['sh', 'text', 'json', 'nginx', 'yaml', 'html', 'mermaid', 'python', 'sql']

const FENCE = /^[ \t>]*(`{3,}|~{3,})(.*)\n([^]*?)^[ \t>]*\1[ \t]*$/gm
const LOOKS_LIKE_CODE = /^\s*(import .* from |(const|let) .* = |await |app\.\w+[.(])|<script(?![^>]* src=)/m
const SILENCER = /@ts-(ignore|nocheck)|@ts-expect-error(?!: \S)/

const OPTIONS = {
  target: ts.ScriptTarget.ES2023,
  module: ts.ModuleKind.NodeNext,
  moduleDetection: ts.ModuleDetectionKind.Force,
  jsx: ts.JsxEmit.ReactJSX,
  lib: ['lib.es2023.d.ts', 'lib.dom.d.ts', 'lib.dom.iterable.d.ts'],
  types: ['node'],
  typeRoots: [join(root, 'node_modules', '@types')],
  allowJs: true,
  checkJs: true,
  strict: true,
  skipLibCheck: true,
  noEmit: true
}

/** JavaScript has no place to name a type, or to say that a value is there. */
const FOR_JAVASCRIPT = { noImplicitAny: false, useUnknownInCatchVariables: false, strictNullChecks: false }

const here = (...path) => join(import.meta.dirname, ...path)

function blocksOf (page, text) {
  return [...text.matchAll(FENCE)].map(({ 2: language, 3: source, index }) => {
    const line = text.slice(0, index).split('\n').length
    // A sample that starts with `// app.js` can be imported by the others on its page.
    const name = /^\/\/ ([\w./-]+\.[jt]sx?)\n/.exec(source)?.[1] ?? `line-${line}.${language}`
    // No such file is written. Its place inside the package lets it import the package by name.
    return { page, line, language, source, path: here('pages', page, name) }
  })
}

/** Why a block would escape the compiler, if it would. */
function escapeOf (block, blocks) {
  const { language, source, path } = block
  if (NOT_CODE.includes(language)) {
    return LOOKS_LIKE_CODE.test(source) && `this looks like code, but is marked "${language}"`
  }
  if (!CODE.includes(language)) return `"${language}" is not a known language`
  if (blocks.find((other) => other.path === path) !== block) return 'an earlier sample has the same file name'
  return SILENCER.test(source) && 'a comment silences the compiler'
}

const parsed = new Map()

function compile (blocks, standIns, options) {
  const byPath = new Map(blocks.map((block) => [block.path, block]))
  const host = ts.createCompilerHost(options)
  const { fileExists, getSourceFile } = host
  host.directoryExists = (path) => path.startsWith(here('pages')) || ts.sys.directoryExists(path)
  host.fileExists = (path) => byPath.has(path) || fileExists(path)
  host.getSourceFile = (path, how) => {
    if (byPath.has(path)) return ts.createSourceFile(path, byPath.get(path).source, how)
    if (!parsed.has(path)) parsed.set(path, getSourceFile(path, how))
    return parsed.get(path)
  }

  const files = [...standIns.map((name) => here(name)), ...byPath.keys()]
  const program = ts.createProgram(files, options, host)
  const diagnostics = files.map((path) => program.getSourceFile(path))
    .flatMap((file) => [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)])
  return [...program.getOptionsDiagnostics(), ...program.getGlobalDiagnostics(), ...diagnostics]
    .map(({ file, start, messageText }) => {
      const { page = file?.fileName, line = 0 } = byPath.get(file?.fileName) ?? {}
      const offset = file?.getLineAndCharacterOfPosition(start).line ?? 0
      return `${page}:${line + offset + 1}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`
    })
}

/** Takes the text of each page by its name. Gives the number of samples, and each problem as `page:line: message`. */
export function checkSamples (pages) {
  const blocks = Object.entries(pages).flatMap(([page, text]) => blocksOf(page, text))
  const escapes = blocks.flatMap((block) => {
    const why = escapeOf(block, blocks)
    return why ? [`${block.page}:${block.line}: ${why}`] : []
  })

  const samples = blocks.filter(({ language }) => CODE.includes(language))
  const javaScript = samples.filter(({ language }) => language.startsWith('js'))
  const typeScript = samples.filter(({ language }) => language.startsWith('ts'))
  // An augmentation holds for a whole program, so a sample that has one is compiled alone.
  const augments = ({ source }) => source.includes('declare module')
  const typedPrograms = [
    typeScript.filter((block) => !augments(block)),
    ...typeScript.filter(augments).map((block) => [block])
  ]
  const errors = [
    ...compile(javaScript, ['stand-ins.ts', 'stand-ins-for-javascript.ts'], { ...OPTIONS, ...FOR_JAVASCRIPT }),
    ...typedPrograms.flatMap((program) => compile(program, ['stand-ins.ts'], OPTIONS))
  ]
  return { count: samples.length, problems: [...escapes, ...errors] }
}
