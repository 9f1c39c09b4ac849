// What the app declares: methods and the limits on calls.
import { types } from 'node:util'
import type { FastifyInstance } from 'fastify'
import type { Around, CallLimits } from '../../types/calls.js'
import { givesNoStream } from '../compat/handler-source.js'
import type { Gatekeeper } from '../core/policy/gatekeeper.js'
import type { Rule } from '../core/policy/rule.js'
import { expectFunctionIfGiven, expectKeys, expectOption, isPlainObject } from '../support/expect.js'
import { readLimitsLike } from '../support/limits.js'
import type { CallContext } from './context.js'
import { type Check, schemaCompilerOf } from './schemas.js'

export type AllCallLimits = Readonly<Required<CallLimits>>

export const DEFAULT_CALL_LIMITS: AllCallLimits = {
  maxConcurrentCalls: 1,
  maxPendingCalls: 1_000,
  maxPendingBytes: 4 * 1024 * 1024,
  maxStreams: 32,
  maxDepth: 64
}

/** Validators and JSON.stringify recurse, so deeper values would overflow the stack. */
const DEEPEST = 1_000

/** Checks limits, and fills in the defaults. */
export function readCallLimits (given: CallLimits, option: string): AllCallLimits {
  const limits = { ...DEFAULT_CALL_LIMITS, ...readLimitsLike(DEFAULT_CALL_LIMITS, given, option) }
  expectOption(limits.maxDepth >= 2 && limits.maxDepth <= DEEPEST, `${option}.maxDepth`, `be from 2 to ${DEEPEST}`)
  return limits
}

type Returns = 'stream' | 'value'
type Handler = (call: CallContext, ...args: unknown[]) => unknown

interface Declaration {
  readonly policy?: unknown
  readonly args?: readonly unknown[]
  readonly streams?: readonly unknown[]
  readonly returns?: Returns
  readonly handler: Handler
}

export interface Method {
  readonly name: string
  readonly handler: Handler
  readonly around: Around<CallContext> | undefined
  /** Absent if only running it can tell. */
  readonly returns: Returns | undefined
  /** For messages: how a client asks for a value. */
  readonly calledWith: string
  readonly rule: Rule | undefined
  /** Absent for a method that takes anything. */
  readonly checks: { readonly args: readonly Check[], readonly streams: readonly Check[] } | undefined
}

/** What differs between protocols. */
interface Features {
  readonly calledWith: string
  readonly ignoreCase?: boolean
  readonly uploads?: boolean
}

function readDeclaration (given: unknown, option: string, keys: readonly string[]): Declaration {
  const method = (typeof given === 'function' ? { handler: given } : given) as Declaration
  expectKeys(method, option, keys)
  expectOption(typeof method.handler === 'function', `${option}.handler`, 'be a function')
  for (const list of ['args', 'streams'] as const) {
    expectOption(!(list in method) || Array.isArray(method[list]), `${option}.${list}`, 'be an array of schemas')
  }
  expectOption([undefined, 'stream', 'value'].includes(method.returns), `${option}.returns`, "be 'stream' or 'value'")
  return method
}

/** What a handler gives, if that is certain before it runs. Any other may return a stream, such as a `Readable`. */
function returnsOf (handler: Handler): Returns | undefined {
  if (types.isGeneratorFunction(handler) && types.isAsyncFunction(handler)) return 'stream'
  return givesNoStream(handler) ? 'value' : undefined
}

/** The methods of one hub or channel. */
export class MethodTable {
  readonly #owner: string
  readonly #features: Features
  readonly #around: Method['around']
  readonly #declared = new Map<string, Declaration & { name: string }>()
  readonly #compiled = new Map<string, Method>()

  /** Checks the options. `owner` names them in messages, as in `hub /chat`. */
  constructor (options: { methods?: unknown, around?: unknown }, owner: string, features: Features) {
    const { methods = {}, around } = options
    const keys = ['policy', 'args', ...features.uploads ? ['streams'] : [], 'returns', 'handler']
    const expected = `be a plain object of functions, or of { ${keys.join(', ')} }`
    expectOption(isPlainObject(methods), `${owner}.methods`, expected)
    expectFunctionIfGiven(around, `${owner}.around`)
    this.#owner = owner
    this.#features = features
    this.#around = around as Method['around']
    for (const [name, given] of Object.entries(methods)) {
      const option = `${owner}.methods.${name}`
      const twin = this.#declared.get(this.#keyOf(name))
      expectOption(twin === undefined, option, `differ from "${twin?.name}" by more than letter case`)
      this.#declared.set(this.#keyOf(name), { ...readDeclaration(given, option, keys), name })
    }
  }

  /** Runs at the end of the boot, when all policies and shared schemas are known. `url` is for the validator. */
  compile (app: FastifyInstance, gatekeeper: Gatekeeper, url: string): void {
    const compileCheck = schemaCompilerOf(app, url)
    for (const [key, method] of this.#declared) {
      const { name, handler } = method
      const label = `of method ${name} of ${this.#owner}`
      const checksOf = (list: 'args' | 'streams'): Check[] => Array.from(method[list] ?? [], (schema, position) => {
        return compileCheck(schema, `${this.#owner}.methods.${name}.${list}[${position}]`)
      })
      this.#compiled.set(key, {
        name,
        handler,
        around: this.#around,
        returns: method.returns ?? returnsOf(handler),
        calledWith: this.#features.calledWith,
        rule: 'policy' in method ? gatekeeper.policies.compile(method.policy, label) : undefined,
        checks: (method.args ?? method.streams) && { args: checksOf('args'), streams: checksOf('streams') }
      })
    }
  }

  get (name: string): Method | undefined {
    return this.#compiled.get(this.#keyOf(name))
  }

  #keyOf (name: string): string {
    return this.#features.ignoreCase ? name.toLowerCase() : name
  }
}
