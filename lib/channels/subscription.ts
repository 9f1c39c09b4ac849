import type { FastifyBaseLogger } from 'fastify'
import type { LiveConnection } from '../core/connections/connection.js'
import type { Guard } from '../core/connections/judge.js'
import type { Rule } from '../core/policy/rule.js'
import { channelNameOf } from '../protocol/channels.js'
import type { Declaration } from './declaration.js'

/** One connection in one channel. */
export class Subscription implements Guard {
  readonly connection: LiveConnection
  readonly declaration: Declaration
  /** The channel's value in the index. */
  readonly id: string
  /** The client's latest request for it. */
  request: number
  /** It is in the index while `opening` and `open`. It is `open` once the client has had its state. */
  stage: 'judging' | 'opening' | 'open' | 'ended' = 'judging'

  constructor (connection: LiveConnection, declaration: Declaration, id: string, request: number) {
    this.connection = connection
    this.declaration = declaration
    this.id = id
    this.request = request
  }

  get rule (): Rule {
    return this.declaration.rule
  }

  /** The params. They are read anew each time, which keeps an idle subscription small. */
  get resource (): Record<string, string> {
    return this.declaration.pattern.paramsOf(channelNameOf(this.id))
  }

  /** For refusals and failures: each line names the channel and the user. */
  get log (): FastifyBaseLogger {
    const { log, identity: { user } } = this.connection
    return log.child({ channel: channelNameOf(this.id), user })
  }

  hasEnded (): boolean {
    return this.stage === 'ended'
  }
}
