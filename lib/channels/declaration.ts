import type { FastifyInstance } from 'fastify'
import type { ChannelOptions } from '../../types/channels.js'
import { type AllCallLimits, DEFAULT_CALL_LIMITS, MethodTable, readCallLimits } from '../calls/methods.js'
import type { Gatekeeper } from '../core/policy/gatekeeper.js'
import type { Rule } from '../core/policy/rule.js'
import { isChannelName } from '../protocol/channels.js'
import { expectFunctionIfGiven, expectKeys, expectOption } from '../support/expect.js'

const OPTION_NAMES: ReadonlyArray<keyof ChannelOptions> =
  ['policy', 'presence', 'maxListedMembers', 'message', 'onSubscribe', 'onUnsubscribe', 'methods', 'around', 'limits']

const isParam = (part: string): boolean => part.startsWith(':')

/** Splits a name such as `doc/:id`. A parameter stands for one whole part between slashes, which cannot be empty. */
function readPattern (pattern: unknown): string[] {
  expectOption(isChannelName(pattern), 'addChannel(app, pattern)',
    'be a name such as \'doc/:id\', of 1 to 256 characters')
  const option = `channel ${pattern}`
  const parts = pattern.split('/')
  const params = parts.filter(isParam)
  expectOption(params.every((part) => /^:[a-z]\w*$/i.test(part)), option,
    'give each parameter a whole part and a plain name, as in doc/:id')
  expectOption(new Set(params).size === params.length, option, 'give each parameter another name')
  expectOption(!params.includes(':length'), option,
    'have no parameter named "length", since a method\'s policy finds the parameters on an array')
  expectOption(parts.every((part) => isParam(part) || !/[:*]/.test(part)), option,
    'have no "*", and a ":" only right after a slash, as in doc/:id')
  return parts
}

/** What one `addChannel` has said, checked. */
export class Declaration {
  /** Equal for two patterns that match the same names. */
  readonly shape: string
  /** Of two patterns that match one name, the lower rank has the first fixed part where they differ. */
  readonly rank: string
  readonly rule: Rule
  readonly presence: ChannelOptions['presence']
  readonly maxListedMembers: number
  readonly onSubscribe: ChannelOptions['onSubscribe']
  readonly onUnsubscribe: ChannelOptions['onUnsubscribe']
  readonly methods: MethodTable
  readonly limits: AllCallLimits
  readonly #parts: readonly string[]

  constructor (app: FastifyInstance, gatekeeper: Gatekeeper, pattern: string, options: ChannelOptions) {
    const owner = `channel ${pattern}`
    this.#parts = readPattern(pattern)
    this.shape = this.#parts.map((part) => isParam(part) ? ':' : part).join('/')
    this.rank = this.#parts.map((part) => Number(isParam(part))).join('')
    expectKeys(options, owner, OPTION_NAMES)
    const { policy, presence, maxListedMembers = 1_000, message, onSubscribe, onUnsubscribe, limits } = options
    expectOption(policy !== undefined, `${owner}.policy`,
      'be given; write \'authenticated\' to let every signed-in user subscribe')
    expectFunctionIfGiven(presence, `${owner}.presence`)
    expectFunctionIfGiven(onSubscribe, `${owner}.onSubscribe`)
    expectFunctionIfGiven(onUnsubscribe, `${owner}.onUnsubscribe`)
    expectOption(message === undefined || Object(message) === message, `${owner}.message`, 'be a schema')
    expectOption(Number.isSafeInteger(maxListedMembers) && maxListedMembers >= 0, `${owner}.maxListedMembers`,
      'be a whole number')
    this.rule = gatekeeper.policies.compile(policy, `of ${owner}`)
    this.presence = presence
    this.maxListedMembers = maxListedMembers
    this.onSubscribe = onSubscribe
    this.onUnsubscribe = onUnsubscribe
    this.limits = limits === undefined ? DEFAULT_CALL_LIMITS : readCallLimits(limits, `${owner}.limits`)
    this.methods = new MethodTable(options, owner, { calledWith: 'call()' })
    app.addHook('onReady', async () => this.methods.compile(app, gatekeeper, pattern))
  }

  /** `parts` are those of a name, between its slashes. */
  matches (parts: readonly string[]): boolean {
    if (parts.length !== this.#parts.length) return false
    return this.#parts.every((own, at) => isParam(own) ? parts[at] !== '' : own === parts[at])
  }

  /** `name` must match. */
  paramsOf (name: string): Record<string, string> {
    const parts = name.split('/')
    const params: Record<string, string> = {}
    for (const [at, own] of this.#parts.entries()) if (isParam(own)) params[own.slice(1)] = parts[at]!
    return params
  }
}
