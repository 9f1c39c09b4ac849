// The core is what one guarded route needs. A request passes handshake/, which asks identity/ who is calling and
// policy/ whether they may. An admitted socket becomes one of connections/, on top of wire/. groups/ finds connections
// for node/, which sends to them here and through the broker. Everything else uses plug-points.ts.
import type { inspect } from 'node:util'
import type { AnyApp } from '../../types/any-app.js'
import type { BrokerLink } from '../../types/broker.js'
import type { WsAuth } from '../../types/manager.js'
import { errors } from '../support/errors.js'
import type { AllLimits } from '../support/limits.js'
import { refuseOtherVersion, VERSION } from '../support/version.js'
import type { Monitor } from './connections/monitor.js'
import type { Registry } from './connections/registry.js'
import type { Authenticator } from './handshake/authenticator.js'
import type { Identifier } from './identity/identifier.js'
import type { Tickets } from './identity/tickets.js'
import type { Cluster } from './node/selection.js'
import { Shutdown } from './node/shutdown.js'
import type { Feature } from './plug-points.js'
import type { Gatekeeper } from './policy/gatekeeper.js'
import type { Flusher } from './wire/flusher.js'

/** The parts of one registration of the plugin. */
export interface Core {
  /** The plugin's own limits. A route may have others. */
  readonly limits: AllLimits
  readonly features: Feature[]
  readonly authenticator: Authenticator
  readonly identifier: Identifier
  readonly gatekeeper: Gatekeeper
  readonly tickets: Tickets
  readonly registry: Registry
  readonly monitor: Monitor
  readonly flusher: Flusher
  readonly cluster: Cluster & { readonly link: BrokerLink }
  readonly shutdown: Shutdown
  /** Every request leads here, and the parts lead to other users' tokens. So a dump of a request shows only a name. */
  [inspect.custom] (): string
}

/** The key under which `app.wsAuth` holds its core. */
export const kCore = Symbol.for(`fastify-ws-auth.core@${VERSION}`)

/** Versions 0.1 and 0.2 use whatever they find under this key, so later ones refuse to give their core there. */
const kAnyCore = Symbol.for('fastify-ws-auth.core')

export function withCore (manager: WsAuth, core: Core): WsAuth {
  return Object.defineProperties(manager, {
    [kCore]: { value: core },
    [kAnyCore]: { get: () => refuseOtherVersion('another') }
  })
}

export function coreOf (app: AnyApp): Core | undefined {
  const manager = app?.wsAuth ?? {}
  if (kAnyCore in manager && !(kCore in manager)) refuseOtherVersion('another')
  return Reflect.get(manager, kCore) as Core | undefined
}

/** Stops the boot if the plugin is not there to guard what is being added. */
export function coreToGuard (app: AnyApp, added: string): Core {
  const core = coreOf(app)
  if (core !== undefined) return core
  throw new errors.FST_WS_AUTH_UNPROTECTED_ROUTE(
    `${added} was added before the plugin had loaded; write await app.register(wsAuth, …) ahead of it`
  )
}

/** The same, for a feature that reads handshakes. Only the copy of the package that began one can find it. */
export function coreOfThisCopy (app: AnyApp, added: string): Core {
  const core = coreToGuard(app, added)
  return core.shutdown instanceof Shutdown ? core : refuseOtherVersion('a second copy of it')
}
