import { fileURLToPath } from 'node:url'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import ts from 'typescript'
import { bundleForBrowsers } from './bundle.js'

t.test('the browser build is at most 9 kB minified and gzipped, with nothing from Node or from other packages', async (t) => {
  const { code, inputs } = await bundleForBrowsers()
  const { length } = gzipSync(code)
  t.ok(length <= 9000, `${length} bytes`)
  t.ok(inputs.includes('dist/lib/client/index.js'))
  t.strictSame(inputs.filter((path) => !/^dist\/lib\/(client|protocol)\//.test(path)), [])
  t.notMatch(code, /\b(import|require|process|Buffer|setImmediate)\b/)
})

/** Type-checks `source` as a file in this folder, with no types but `lib` and what it imports. */
function typeCheck (source, lib) {
  const file = fileURLToPath(new URL('usage.ts', import.meta.url))
  const options = {
    strict: true,
    noEmit: true,
    types: [],
    lib,
    skipDefaultLibCheck: true,
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.NodeNext
  }
  const host = ts.createCompilerHost(options)
  const { readFile } = host
  host.readFile = (path) => path === file ? source : readFile(path)
  const program = ts.createProgram([file], options, host)
  return {
    problems: ts.getPreEmitDiagnostics(program)
      .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n')),
    packages: program.getSourceFiles()
      .map(({ fileName }) => fileName)
      .filter((path) => /node_modules\/(?!typescript\/)/.test(path))
  }
}

t.test('the types need neither the DOM, Node nor ws', async (t) => {
  t.strictSame(typeCheck(`
    import { connect } from '../../dist/lib/client/index.js'
    import { connect as connectInNode } from '../../dist/lib/client/node.js'
    const client = (connectInNode satisfies typeof connect)('ws://127.0.0.1', { token: async () => null })
    client.on('close', ({ willReconnect }) => willReconnect satisfies boolean)
    for await (const data of client) data satisfies string | Uint8Array
    // @ts-expect-error
    client.on('mesage', () => {})
  `, ['lib.es2022.d.ts']), { problems: [], packages: [] })
})

t.test('the types take the DOM\'s WebSocket, URL and AbortSignal', async (t) => {
  t.strictSame(typeCheck(`
    import { connect } from 'fastify-ws-auth/client'
    connect(new URL('ws://127.0.0.1'), { WebSocket, signal: new AbortController().signal })
    connect('/ws', { WebSocket: (url, protocols) => new WebSocket(url, protocols) })
  `, ['lib.es2022.d.ts', 'lib.dom.d.ts']).problems, [])
})
