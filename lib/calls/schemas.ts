import type { FastifyInstance, FastifySchemaCompiler } from 'fastify'
import { errors } from '../support/errors.js'
import { andThen, type Eventually, isPending } from '../support/async.js'
import { expectOption, isRecord } from '../support/expect.js'
import { handled } from '../support/failure.js'
import { buildValidatorCompiler } from '../compat/fastify.js'
import { validatorOfZod } from '../compat/zod.js'

/** Checks `values[position]`, which a validator may replace. Gives what is wrong with it, if anything. */
export type Check = (values: unknown[], position: number) => Eventually<string | undefined>

/** A value that failed its schema. The validator's `detail` may quote the value, and so stays out of the log. */
export interface SchemaMismatch {
  readonly place: string
  readonly detail: string
}

interface Issue {
  readonly message: string
  readonly path?: ReadonlyArray<PropertyKey | { readonly key: PropertyKey }>
}

type Result = { readonly value?: unknown, readonly issues?: readonly Issue[] }

/** The part of https://standardschema.dev that is used here. */
interface StandardSchema {
  readonly '~standard': { readonly vendor: string, validate (value: unknown): Eventually<Result> }
}

type CompileCheck = (schema: unknown, option: string) => Check

function describe (problems: unknown): string {
  const [first] = [problems].flat() as Array<{ instancePath?: string, message?: string } | undefined>
  return `${first?.instancePath ?? ''} ${first?.message ?? 'does not match its schema'}`
}

/** ArkType's schemas are functions. */
function isStandard (schema: unknown): schema is StandardSchema {
  return typeof (schema as Partial<StandardSchema> | null | undefined)?.['~standard']?.validate === 'function'
}

function standardCheck (schema: StandardSchema): Check {
  const standard = schema['~standard']
  const ofZod = standard.vendor === 'zod' ? validatorOfZod(schema as object) : undefined
  const validate = ofZod ?? standard.validate.bind(standard)
  return (values, position) => andThen<Result, string | undefined>(validate(values[position]), (result) => {
    if (result.issues) {
      const [issue] = result.issues
      const steps = Array.from(issue?.path ?? [], (step) => `/${String(typeof step === 'object' ? step.key : step)}`)
      return describe({ instancePath: steps.join(''), message: issue?.message })
    }
    if (!('value' in Object(result))) throw new TypeError('A Standard Schema must give { value } or { issues }')
    // ArkType does not wait for an async morph.
    return andThen(result.value, (value) => {
      values[position] = value
      return undefined
    })
  })
}

/** Checks the arguments in order, up to the first mismatch. */
export function checkArguments (
  checks: readonly Check[], args: unknown[], position = 0
): Eventually<SchemaMismatch | undefined> {
  if (position === checks.length) return undefined
  return andThen(checks[position]!(args, position), (detail) => {
    return detail === undefined ? checkArguments(checks, args, position + 1) : { place: `args/${position}`, detail }
  })
}

export function schemaCompilerOf (app: FastifyInstance, url: string): CompileCheck {
  let compile: FastifySchemaCompiler<unknown> | undefined
  return (schema, option) => {
    if (isStandard(schema)) return standardCheck(schema)
    let validate: ReturnType<FastifySchemaCompiler<unknown>>
    // Unlike a query string, JSON has types.
    compile ??= buildValidatorCompiler(app, { coerceTypes: false })
    try {
      validate = compile({ schema, method: 'GET', url, httpPart: 'body' })
    } catch (error) {
      expectOption(false, option, `be a valid schema: ${(error as Error).message}`)
    }
    expectOption(!('$async' in validate), option, 'not be an $async schema; await in the method\'s policy or handler')

    return (values, position) => {
      const result: unknown = validate(values[position])
      if (result === true) return undefined
      if (!isRecord(result)) return describe(validate.errors)
      if (isPending(result)) {
        handled(Promise.resolve(result))
        throw new errors.FST_WS_AUTH_INVALID_OPTION(`the validator of "${option}" must be synchronous`)
      }
      // An error that was returned has no field `error`, and would pass.
      if (result instanceof Error) throw result
      if (result.error) return describe(result.error)
      if ('value' in result) values[position] = result.value
      return undefined
    }
  }
}
