import type { FastifyBaseLogger } from 'fastify'
import type { HubClient } from '../../types/hub.js'
import { describeRefusal, type Problem } from '../calls/call-error.js'
import type { Cancellation } from '../calls/context.js'
import { Dispatcher } from '../calls/dispatcher.js'
import type { CallPeer, Invocation } from '../calls/peer.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { Principal } from '../core/connections/principal.js'
import type { Message } from '../core/wire/message.js'
import { errors } from '../support/errors.js'
import { handled } from '../support/failure.js'
import { ClientResults } from './client-results.js'
import { HubContext } from './context.js'
import { writeEvent } from './events.js'
import type { HubHost } from './host.js'
import { errorText } from './hub-error.js'
import { MessageType, readId, readInvocation } from './messages.js'
import type { HubProtocol } from './protocol.js'
import { type HubRecord, protocolError } from './records.js'
import { kRejected } from './revive.js'

const MAX_CLIENT_ERROR_LENGTH = 1024

const rejectionIn = (record: HubRecord): Error | undefined => record[kRejected] === true ? new errors.FST_WS_AUTH_HUB_BAD_CALL('json.reviver threw at one of its values') : undefined

export function sendCounted (connection: LiveConnection, message: Message): void {
  if (connection.write(message, Date.now())) connection.core.monitor.counts.messagesSent++
}

/** The calls between a hub and one principal of a connection, in both directions. */
export class Exchange implements CallPeer {
  readonly connection: LiveConnection
  readonly principal: Principal
  readonly dispatcher: Dispatcher
  readonly #host: HubHost
  readonly #protocol: HubProtocol
  #results: ClientResults | undefined
  #caller: HubClient | undefined

  constructor (host: HubHost, connection: LiveConnection, protocol: HubProtocol) {
    this.#host = host
    this.#protocol = protocol
    this.connection = connection
    this.principal = connection.principal
    this.dispatcher = new Dispatcher(this, host.settings.limits)
  }

  get caller (): HubClient {
    const write = (event: string, args: unknown[], id?: string): Message => writeEvent(event, () => this.#protocol.invocation(event, args, id))
    return (this.#caller ??= {
      send: (event, ...args) => {
        if (this.principal.ending === undefined) sendCounted(this.connection, write(event, args))
      },
      invoke: (event, ...args) => handled<any>(this.ask((id) => write(event, args, id)))
    })
  }

  /** Takes a record that belongs to a call. Throws a protocol error if it is malformed. */
  take (record: HubRecord, bytes: number): void {
    const { dispatcher } = this
    const rejection = rejectionIn(record)
    switch (record.type) {
      case MessageType.StreamItem:
        return rejection === undefined ? dispatcher.streamItem(readId(record), record.item, bytes) : dispatcher.refuseStream(readId(record), rejection)
      case MessageType.Completion:
        return this.#completed(readId(record), record, rejection)
      case MessageType.CancelInvocation:
        return dispatcher.cancel(readId(record))
    }
    const invocation = readInvocation(record, this.#host.settings.methods, bytes)
    if (rejection === undefined) return dispatcher.receive(invocation)
    const problem = describeRefusal(this.connection.log, rejection, 'call refused')
    if (invocation.id !== undefined) this.sendError(invocation, problem)
  }

  /** Sends what `write` makes of a new id, and resolves to the client's result. */
  ask (write: (id: string) => Message): Promise<unknown> {
    const results = this.#results ??= new ClientResults(this.#host.settings)
    const id = results.newId()
    const question = write(id)
    return results.ask(id, () => {
      if (this.principal.ending !== undefined) throw this.principal.ending
      this.connection.assertLive()
      sendCounted(this.connection, question)
      this.dispatcher.allStepAside()
    })
  }

  /** The client can answer no more. */
  stopAsking (reason: Error): void {
    this.#results?.close(reason)
  }

  /** Ends the calls in both directions, and gives the exchange of the connection's next principal. */
  handOver (ending: Error): Exchange {
    const next = new Exchange(this.#host, this.connection, this.#protocol)
    // It goes on counting, or a late answer could settle a new question.
    next.#results = this.#results
    this.stopAsking(ending)
    this.dispatcher.refuseWhere(() => true, ending)
    return next
  }

  logOf (): FastifyBaseLogger {
    return this.connection.log.child({ user: this.principal.identity.user })
  }

  context ({ method, args }: Invocation, cancellation: Cancellation): HubContext {
    return new HubContext(this, cancellation, method!.name, args)
  }

  sendResult ({ id }: Invocation, result: unknown): void {
    sendCounted(this.connection, this.#protocol.result(id as string, result))
  }

  sendError ({ id }: Invocation, problem: Problem): void {
    sendCounted(this.connection, this.#protocol.error(id as string, errorText(problem)))
  }

  sendItem ({ id }: Invocation, item: unknown): void {
    sendCounted(this.connection, this.#protocol.item(id as string, item))
  }

  /** Clients ignore a ping. */
  flush (done: (error?: Error) => void): void {
    this.connection.socket.send(this.#protocol.ping.data, done)
  }

  /** Only `take` leads here. */
  violated (problem: string): never {
    protocolError(problem)
  }

  #completed (id: string, { result, error = null }: HubRecord, rejection: Error | undefined): void {
    if (error !== null && (typeof error !== 'string' || (result ?? null) !== null)) protocolError('a completion has a result or an error text, not both')
    const failure = error === null ? rejection : new errors.FST_WS_AUTH_HUB_CLIENT_FAILED(error.slice(0, MAX_CLIENT_ERROR_LENGTH))
    if (!this.#results?.settle(id, failure, result)) this.dispatcher.streamEnd(id, failure)
  }
}
