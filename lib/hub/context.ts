import type { HubCall, HubClient } from '../../types/hub.js'
import { CallContext, type Cancellation } from '../calls/context.js'
import type { Principal } from '../core/connections/principal.js'

interface Peer {
  readonly principal: Principal
  readonly caller: HubClient
}

export class HubContext extends CallContext implements HubCall {
  readonly #peer: Peer

  constructor (peer: Peer, cancellation: Cancellation, method: string, args?: readonly unknown[]) {
    super(peer.principal, cancellation, method, args)
    this.#peer = peer
  }

  get caller (): HubClient {
    return this.#peer.caller
  }
}
