// The calls between a hub and one principal of a connection, in both directions.
import type { FastifyBaseLogger } from 'fastify'
import type { HubCall, HubClient } from '../../types/hub.js'
import { describeRefusal, type Problem } from '../calls/call-error.js'
import { CallContext, type Cancellation } from '../calls/context.js'
import { Dispatcher } from '../calls/dispatcher.js'
import type { CallPeer, Invocation } from '../calls/peer.js'
import type { LiveConnection } from '../core/connections/connection.js'
import type { Principal } from '../core/connections/principal.js'
import type { Message } from '../core/wire/message.js'
import { errors } from '../support/errors.js'
import { handled } from '../support/failure.js'
import { writeEvent } from './events.js'
import type { HubHost } from './host.js'
import { kRejected } from './json.js'
import {
  errorText, type HubProtocol, type HubRecord, MessageType, protocolError, readId, readInvocation
} from './protocol.js'

const MAX_CLIENT_ERROR_LENGTH = 1024

/** A call from the server that awaits the client's result. */
interface PendingInvoke {
  readonly resolve: (result: unknown) => void
  readonly reject: (error: Error) => void
  readonly timer: NodeJS.Timeout
}

export function sendCounted (connection: LiveConnection, message: Message): void {
  if (connection.write(message, Date.now())) connection.core.monitor.counts.messagesSent++
}

/** The `call` that the app sees. */
export class HubContext extends CallContext implements HubCall {
  readonly #peer: HubPeer

  constructor (peer: HubPeer, cancellation: Cancellation, method: string, args?: readonly unknown[]) {
    super(peer.principal, cancellation, method, args)
    this.#peer = peer
  }

  get caller (): HubClient {
    return this.#peer.caller
  }
}

export class HubPeer implements CallPeer {
  readonly connection: LiveConnection
  readonly principal: Principal
  readonly dispatcher: Dispatcher
  readonly #host: HubHost
  readonly #protocol: HubProtocol
  #lastInvokeId = 0
  #invokes: Map<string, PendingInvoke> | undefined
  #caller: HubClient | undefined

  constructor (host: HubHost, connection: LiveConnection, protocol: HubProtocol) {
    this.#host = host
    this.#protocol = protocol
    this.connection = connection
    this.principal = connection.principal
    this.dispatcher = new Dispatcher(this, host.settings.callLimits)
  }

  get caller (): HubClient {
    return (this.#caller ??= {
      send: (event, ...args) => {
        if (this.principal.ending === undefined) sendCounted(this.connection, this.#encode(event, args))
      },
      invoke: (event, ...args) => handled<any>(this.invoke((id) => this.#encode(event, args, id)))
    })
  }

  /** Takes a record that belongs to a call. Throws a protocol error if it is malformed. */
  receive (record: HubRecord, bytes: number): void {
    const { dispatcher } = this
    const rejection = record[kRejected] === true
      ? new errors.FST_WS_AUTH_HUB_BAD_CALL('json.reviver threw at one of its values')
      : undefined
    switch (record.type) {
      case MessageType.StreamItem:
        if (rejection !== undefined) return dispatcher.refuseStream(readId(record), rejection)
        return dispatcher.streamItem(readId(record), record.item, bytes)
      case MessageType.Completion:
        return this.#complete(readId(record), record, rejection)
      case MessageType.CancelInvocation:
        return dispatcher.find(readId(record))?.cancel()
    }
    const invocation = readInvocation(record, this.#host.settings.methods, bytes)
    if (rejection === undefined) return dispatcher.receive(invocation)
    const problem = describeRefusal(this.connection.log, rejection, 'call refused')
    if (invocation.id !== undefined) this.sendError(invocation, problem)
  }

  /** Sends what `encode` makes of a new id, and resolves to the client's result. */
  invoke (encode: (id: string) => Message): Promise<unknown> {
    const { callLimits, clientResultTimeout: timeout } = this.#host.settings
    const invokes = this.#invokes ??= new Map()
    // The prefix keeps it apart from the numbers that clients give their streams.
    const id = `s${++this.#lastInvokeId}`
    const message = encode(id)
    return new Promise((resolve, reject) => {
      if (invokes.size >= callLimits.maxPendingCalls) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxPendingCalls')
      if (this.principal.ending !== undefined) throw this.principal.ending
      this.connection.assertLive()
      sendCounted(this.connection, message)
      this.dispatcher.yieldAllTurns()
      const giveUp = (): void => this.#takeInvoke(id)?.reject(new errors.FST_WS_AUTH_HUB_CLIENT_TIMEOUT(timeout))
      invokes.set(id, { resolve, reject, timer: setTimeout(giveUp, timeout) })
    })
  }

  rejectInvokes (reason: Error): void {
    for (const id of this.#invokes?.keys() ?? []) this.#takeInvoke(id)!.reject(reason)
  }

  /** Ends the calls in both directions, and gives the peer for the connection's next principal. */
  handOver (ending: Error): HubPeer {
    const next = new HubPeer(this.#host, this.connection, this.#protocol)
    // Ids go on counting, or a late result could settle a new invoke.
    next.#lastInvokeId = this.#lastInvokeId
    this.rejectInvokes(ending)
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

  /** Only `receive` leads here. */
  violated (problem: string): never {
    protocolError(problem)
  }

  #encode (event: string, args: unknown[], id?: string): Message {
    return writeEvent(event, () => this.#protocol.invocation(event, args, id))
  }

  /** A completion answers an invoke, or else ends a stream from the client. */
  #complete (id: string, { result, error = null }: HubRecord, failure: Error | undefined): void {
    if (error !== null) {
      const isErrorAlone = typeof error === 'string' && (result ?? null) === null
      if (!isErrorAlone) protocolError('a completion has a result or an error text, not both')
      failure = new errors.FST_WS_AUTH_HUB_CLIENT_FAILED(error.slice(0, MAX_CLIENT_ERROR_LENGTH))
    }
    const invoke = this.#takeInvoke(id)
    if (invoke === undefined) this.dispatcher.streamEnd(id, failure)
    else if (failure === undefined) invoke.resolve(result)
    else invoke.reject(failure)
  }

  #takeInvoke (id: string): PendingInvoke | undefined {
    const invoke = this.#invokes?.get(id)
    this.#invokes?.delete(id)
    clearTimeout(invoke?.timer)
    return invoke
  }
}
