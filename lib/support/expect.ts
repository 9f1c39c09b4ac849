// Checks of options and arguments. An `is…` function answers, and an `expect…` function throws.
import { errors } from './errors.js'

export function isRecord (value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** A Map or a class instance would read as empty. */
export function isPlainObject (value: unknown): value is Record<string, unknown> {
  return isRecord(value) && [Object.prototype, null].includes(Object.getPrototypeOf(value))
}

export function isName (value: unknown): value is string {
  return typeof value === 'string' && value !== ''
}

export function isListOf<T> (value: unknown, isItem: (item: unknown) => item is T): value is T[] {
  // Array.from, because every() skips holes.
  return Array.isArray(value) && Array.from(value).every(isItem)
}

/** The longest delay that a Node timer takes. */
export const MAX_DELAY = 2 ** 31 - 1

export function isDuration (value: unknown): value is number {
  return typeof value === 'number' && value > 0 && value <= MAX_DELAY
}

export const isDurationOrZero = (value: unknown): boolean => value === 0 || isDuration(value)

/** Stops the boot unless `holds`. `mend` completes the sentence "option X must …". */
export function expectOption (holds: unknown, option: string, mend: string): asserts holds {
  if (!holds) throw new errors.FST_WS_AUTH_INVALID_OPTION(`option "${option}" must ${mend}`)
}

export function expectFunctionIfGiven (value: unknown, option: string): void {
  expectOption(value === undefined || typeof value === 'function', option, 'be a function')
}

export function expectArgument (holds: unknown, message: string): asserts holds {
  if (!holds) throw new errors.FST_WS_AUTH_INVALID_ARGUMENT(message)
}

export function unknownKey (value: object, known: readonly string[]): string | undefined {
  return Object.keys(value).find((key) => !known.includes(key))
}

/** Throws unless a method's `options` are an object with none but the `known` keys. */
export function expectOptionsOf (method: string, options: unknown, known: readonly string[]): void {
  if (isRecord(options) && unknownKey(options, known) === undefined) return
  expectArgument(false, `${method}() takes { ${known.join(', ')} } as its options`)
}

/** Stops the boot unless `value` is an object with none but the `known` keys. `option` is `''` at the top level. */
export function expectKeys (value: unknown, option: string, known: readonly string[]): void {
  expectOption(isRecord(value), option || 'options', `be an object with any of: ${known.join(', ')}`)
  const key = unknownKey(value, known)
  if (key === undefined) return
  const path = option === '' ? key : `${option}.${key}`
  throw new errors.FST_WS_AUTH_INVALID_OPTION(`unknown option "${path}"; remove it or use one of: ${known.join(', ')}`)
}
