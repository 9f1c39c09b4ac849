// zod's Standard Schema entry tries each value synchronously first. If a refinement gives a promise, zod abandons it
// and starts again: the refinement runs twice, and a rejection of the first run ends the process.
// Only a schema's private definition shows that it may wait, and only its private steps let that be contained.
import { andThen, type Eventually, isPending } from '../support/async.js'
import { isPlainObject } from '../support/expect.js'
import { handled } from '../support/failure.js'

interface Outcome {
  value?: unknown
  issues?: never[]
}

/** A schema, or one of its checks. zod 4 keeps the definition in `_zod.def`, and zod 3 in `_def`. */
interface Part {
  readonly _zod?: { def: object, innerType?: unknown, run (payload: Outcome, context: object): Eventually<Outcome> }
  readonly _def?: object
  readonly shape?: unknown
  readonly schema?: unknown
  readonly '~standard'?: { validate (value: unknown): Outcome }
  clone? (): Part
  safeParseAsync? (value: unknown): Promise<{ data?: unknown, error?: Outcome }>
}

/** A lazy schema can make new parts without end. */
const MAX_PARTS = 10_000
const MAX_DEPTH = 32

const contained = new WeakSet<object>()
/** Whether the innermost step that zod is running belongs to an asynchronous parse. */
let isAsync = false

const definitionOf = (part: Part): object | undefined => part._zod?.def ?? part._def

function childrenOf (part: Part): unknown[] {
  const definition = definitionOf(part)
  if (definition === undefined) return Array.isArray(part) || isPlainObject(part) ? Object.values(part) : []
  // Reading a default would call the app's function for it.
  const fields = Object.keys(definition).filter((key) => key !== 'defaultValue')
  return [...fields.map((key) => Reflect.get(definition, key)), part.shape, part._zod?.innerType ?? part.schema]
}

function partsOf (schema: Part): { parts: Part[], isWhole: boolean } {
  const depths = new Map([[schema, 0]])
  for (const [part, depth] of depths) {
    if (depths.size > MAX_PARTS || depth > MAX_DEPTH) return { parts: [...depths.keys()], isWhole: false }
    for (const child of childrenOf(part)) {
      if (typeof child === 'object' && child !== null && !depths.has(child)) depths.set(child, depth + 1)
    }
  }
  return { parts: [...depths.keys()], isWhole: true }
}

const isRefinement = (part: Part): boolean => Reflect.get(part._zod?.def ?? {}, 'check') === 'custom'

const isTransform = (part: Part): boolean => ['transform', 'effect'].some((key) => key in (definitionOf(part) ?? {}))

/**
 * zod starts the checks of a value side by side, and abandons the others' promises when one throws or rejects. So each
 * promise is marked as handled, and within an asynchronous parse a throw becomes a rejection.
 */
function contain (owner: object, name: string, saysAsync: (...args: any[]) => unknown): void {
  const step = Reflect.get(owner, name) as ((...args: unknown[]) => unknown) | undefined
  if (step === undefined || contained.has(step)) return
  function containedStep (this: unknown, ...args: unknown[]): unknown {
    const outer = isAsync
    isAsync = saysAsync(...args) === true
    try {
      const result = step!.apply(this, args)
      return isPending(result) ? handled(result) : result
    } catch (error) {
      if (!isAsync) throw error
      return handled(Promise.reject(error))
    } finally {
      isAsync = outer
    }
  }
  contained.add(containedStep)
  Reflect.set(owner, name, containedStep)
}

/** Unlike `safeParseAsync`, this waits only if a check does. A copy of the schema puts the issues into words. */
function runOfZod4 (schema: Part): (value: unknown) => Eventually<Outcome> {
  const reporter = schema.clone!()
  return (value) => andThen(schema._zod!.run({ value, issues: [] }, { async: true }), (outcome) => {
    if (outcome.issues!.length === 0) return { value: outcome.value }
    reporter._zod!.run = () => outcome
    return reporter['~standard']!.validate(value)
  })
}

/** Gives a `validate` that runs each of the app's functions once, or `undefined` if the schema has none of those. */
export function validatorOfZod (schema: Part): ((value: unknown) => Eventually<Outcome>) | undefined {
  if (schema.safeParseAsync === undefined) return undefined
  const { parts, isWhole } = partsOf(schema)
  const isKnown = isWhole && definitionOf(schema) !== undefined
  if (isKnown && !parts.some((part) => isRefinement(part) || isTransform(part))) return undefined
  for (const part of parts) {
    if (part._zod === undefined) contain(part, '_parse', (input) => input.parent?.common?.async)
    else contain(part._zod, 'run', (payload, context) => context?.async)
    if (isRefinement(part)) contain(part._zod!, 'check', () => isAsync)
  }
  if (schema._zod?.run !== undefined && schema.clone !== undefined) return runOfZod4(schema)
  return (value) => schema.safeParseAsync!(value).then(({ data, error }) => error ?? { value: data })
}
