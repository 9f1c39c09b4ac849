// Turns test files' TAP into a report: a line for each file, each failure and skip in full, and the totals last.
import { Parser } from 'tap-parser'
import { stringify } from 'tap-yaml'

const indent = (text) => text.trimEnd().replace(/^/gm, '    ')

/** Counts the tests at the top of a file, and the skips at any depth. */
function readTap (text) {
  const file = { passed: 0, failed: 0, skipped: 0, notes: [] }
  function skip (name, reason) {
    file.skipped++
    file.notes.push(`skipped: ${name}: ${reason}`)
  }
  function watch (parser, path) {
    parser.on('child', (child) => watch(child, [...path, child.name]))
    parser.on('extra', (extra) => file.notes.push(extra))
    parser.on('assert', (result) => {
      const name = [...path, result.name].join(' > ')
      if (result.skip || result.todo) return skip(name, result.skip || result.todo)
      if (!result.ok && (result.diag || !result.closingTestPoint)) {
        file.notes.push(`failed: ${name}`, indent(stringify(result.diag ?? {})))
      }
      if (path.length === 0) file[result.ok ? 'passed' : 'failed']++
    })
  }
  const parser = new Parser()
  watch(parser, [])
  parser.end(text)
  const { ok, plan } = parser.results
  if (plan.skipAll) skip('the whole file', plan.skipReason || 'it has no tests')
  return { ...file, ok }
}

export class Report {
  #totals = { passed: 0, failed: 0, skipped: 0 }
  #print
  #allowSkips

  constructor ({ print, allowSkips }) {
    this.#print = print
    this.#allowSkips = allowSkips
  }

  /** `earlier` names the files that ran before this one in its process. */
  add (name, { stdout, stderr, exit }, earlier) {
    const file = readTap(stdout)
    if (file.failed === 0 && (exit !== 0 || !file.ok)) {
      file.failed++
      file.notes.push(exit === 0 ? 'its output stops short' : `it ended with ${exit} outside any test`)
    }
    if (file.failed > 0 && earlier.length > 0) file.notes.push(`in one process after: ${earlier.join(' ')}`)
    for (const count of Object.keys(this.#totals)) this.#totals[count] += file[count]
    this.#print(`${file.failed === 0 ? 'ok  ' : 'FAIL'} ${name}`)
    for (const note of [...file.notes, stderr]) if (note.trim() !== '') this.#print(indent(note))
  }

  /** Prints the totals, and gives whether the run has passed. */
  end () {
    const { passed, failed, skipped } = this.#totals
    const forbiddenSkips = skipped > 0 && !this.#allowSkips
    if (forbiddenSkips) this.#print('\nNo test may be skipped in CI.')
    this.#print(`\n${passed} passed, ${failed} failed, ${skipped} skipped`)
    return failed === 0 && passed + skipped > 0 && !forbiddenSkips
  }
}
