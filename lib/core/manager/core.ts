import type { AnyApp } from '../../../types/any-app.js'
import type { BrokerLink } from '../../../types/broker.js'
import type { LiveConnection } from '../connections/connection.js'
import type { ControlFeatures } from '../connections/control-channel.js'
import type { Monitor } from '../connections/monitor.js'
import type { Registry } from '../connections/registry.js'
import type { Authenticate } from '../handshake/authenticator.js'
import type { Shutdown } from '../handshake/shutdown.js'
import type { Identifier } from '../identity/identifier.js'
import type { Tickets } from '../identity/tickets.js'
import type { Cluster } from '../node/cluster.js'
import type { Drain } from '../node/drain.js'
import type { Gatekeeper } from '../policy/gatekeeper.js'
import { errors } from '../../support/errors.js'
import type { AllLimits } from '../../support/limits.js'
import { refuseOtherVersion, VERSION } from '../../support/version.js'

/** The parts of one registration of the plugin. An entry point, such as `addHub`, hands its files the ones that they need. */
export interface Core {
  readonly cluster: Cluster & { readonly link: BrokerLink }
  readonly identifier: Identifier
  readonly gatekeeper: Gatekeeper
  readonly registry: Registry<LiveConnection>
  readonly monitor: Monitor
  readonly features: ControlFeatures
  readonly tickets: Tickets
  readonly authenticate: Authenticate
  readonly limits: AllLimits
  readonly shutdown: Shutdown
  readonly drain: Drain
}

/** The key under which `app.wsAuth` holds its core. */
export const kCore = Symbol.for(`fastify-ws-auth.core@${VERSION}`)

/** Versions 0.1 and 0.2 keep their core under this key, and use whatever they find there. Later ones refuse to give it. */
const kAnyCore = Symbol.for('fastify-ws-auth.core')

export function withCore<Manager> (manager: Manager, core: Core): Manager {
  return Object.defineProperties(manager, { [kCore]: { value: core }, [kAnyCore]: { get: () => refuseOtherVersion('another') } })
}

export function coreOf (app: AnyApp): Core | undefined {
  const manager = app?.wsAuth ?? {}
  if (kAnyCore in manager && !(kCore in manager)) refuseOtherVersion('another')
  return Reflect.get(manager, kCore) as Core | undefined
}

/** Stops the boot if the plugin is not there to guard what is being added, such as `hub /chat`. */
export function coreToGuard (app: AnyApp, added: string): Core {
  const core = coreOf(app)
  if (core !== undefined) return core
  throw new errors.FST_WS_AUTH_UNPROTECTED_ROUTE(`${added} was added before the plugin had loaded; write await app.register(wsAuth, …) ahead of it`)
}
