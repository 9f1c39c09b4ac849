import type { FastifyInstance } from 'fastify'
import type { ChannelOptions } from '../../types/channels.js'
import { type AllCallLimits, DEFAULT_CALL_LIMITS, readCallLimits } from '../calls/limits.js'
import { MethodTable } from '../calls/methods.js'
import type { Gatekeeper } from '../core/policy/gatekeeper.js'
import type { Rule } from '../core/policy/rule.js'
import { expectFunctionIfGiven, expectKeys, expectOption } from '../support/expect.js'
import { Pattern } from './pattern.js'

const OPTION_NAMES: ReadonlyArray<keyof ChannelOptions> = ['policy', 'presence', 'maxListedMembers', 'onSubscribe', 'methods', 'around', 'limits']

/** What one `addChannel` has said, checked. */
export class Declaration {
  readonly pattern: Pattern
  readonly rule: Rule
  readonly presence: ChannelOptions['presence']
  readonly maxListedMembers: number
  readonly onSubscribe: ChannelOptions['onSubscribe']
  readonly methods: MethodTable
  readonly limits: AllCallLimits

  constructor (app: FastifyInstance, gatekeeper: Gatekeeper, pattern: string, options: ChannelOptions) {
    const owner = `channel ${pattern}`
    this.pattern = new Pattern(pattern)
    expectKeys(options, owner, OPTION_NAMES)
    const { policy, presence, maxListedMembers = 1_000, onSubscribe, limits } = options
    expectOption(policy !== undefined, `${owner}.policy`, 'be given; write \'authenticated\' to let every signed-in user subscribe')
    expectFunctionIfGiven(presence, `${owner}.presence`)
    expectFunctionIfGiven(onSubscribe, `${owner}.onSubscribe`)
    expectOption(Number.isSafeInteger(maxListedMembers) && maxListedMembers >= 0, `${owner}.maxListedMembers`, 'be a whole number')
    this.rule = gatekeeper.policies.compile(policy, `of ${owner}`)
    this.presence = presence
    this.maxListedMembers = maxListedMembers
    this.onSubscribe = onSubscribe
    this.limits = limits === undefined ? DEFAULT_CALL_LIMITS : readCallLimits(limits, `${owner}.limits`)
    this.methods = new MethodTable(options, owner)
    app.addHook('onReady', async () => this.methods.compile(app, gatekeeper, pattern))
  }
}

/** The channels that an app has declared. */
export class Declarations {
  readonly #all: Declaration[] = []

  add (declaration: Declaration): void {
    const { shape } = declaration.pattern
    expectOption(this.#all.every(({ pattern }) => pattern.shape !== shape), `channel ${shape}`, 'be declared once; another channel matches the same names')
    this.#all.push(declaration)
    this.#all.sort((one, other) => one.pattern.rank.localeCompare(other.pattern.rank))
  }

  find (name: string): Declaration | undefined {
    const parts = name.split('/')
    return this.#all.find(({ pattern }) => pattern.matches(parts))
  }
}
