import { fileURLToPath } from 'node:url'
import t from 'tap'
import ts from 'typescript'

t.test('methods and client events are typed, and the mistakes in usage.ts are caught', async (t) => {
  const options = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
    types: []
  }
  const program = ts.createProgram([fileURLToPath(new URL('usage.ts', import.meta.url))], options)
  t.strictSame(
    ts.getPreEmitDiagnostics(program).map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n')),
    []
  )
})
