// Reads a handler's source text. docs/hubs.md promises that a hub refuses `stream()` before it runs a method that
// returns only nothing or a literal, and nothing else shows that in advance. It never admits a call.

/** The start of a function with plain parameters and a body in braces. */
const BLOCK_BODY = /^[\w$\s]*(\([\w$\s,.:{}[\]]*\)\s*(=>)?|=>)\s*\{(?!\s*\[native code\])/

/** A `return` of anything but nothing or one literal. */
const RETURNS_MORE = /\breturn\b(?!\s*(\d+|true|false|null|'[^'\\]*'|"[^"\\]*")?\s*[;}])/

/** `false` wherever it is not certain. */
export function givesNoStream (handler: (...args: never[]) => unknown): boolean {
  const source = Function.prototype.toString.call(handler)
  return BLOCK_BODY.test(source) && !RETURNS_MORE.test(source)
}
