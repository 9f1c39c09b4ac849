import type { FastifyInstance, FastifyRequest, RouteOptions } from 'fastify'
import { errors } from '../../../support/errors.js'
import { asksForUpgrade, behindGate, type Gate, markUnwanted, turnAway } from './handler-gate.js'
import { type Chooser, noteChooser, runAsChooser } from '../protocol-choice.js'
import { pastWebsocketWrapper } from '../../../compat/neighbours/proxy.js'
import { RETRY_AFTER_SECONDS } from '../refusal.js'
import { isSocketRoute, mayNeedGuard, misplacedPolicy, nameOf, onEachValue } from './route-options.js'

const kSlot = Symbol.for('fastify-ws-auth.slot')
const kGivesPolicies = Symbol.for('fastify-ws-auth.givesPolicies')

export interface AnyGuard {
  readonly gate: Gate
}

/** Made when a route is declared, and filled at the end of the boot, when every plugin and policy is known. */
export interface Slot<Guard = AnyGuard> extends Chooser {
  /** An app that runs its own server may take requests in any of these states. */
  boot: 'under way' | 'failed' | 'done'
  guard?: Guard
  /** The declared URL, if the route takes sockets. */
  socketUrl?: string
  /** The slot of the route whose options an `onRoute` hook copied to declare this one. */
  readonly original: Slot | undefined
  isCopied: boolean
  /** It is a route of @fastify/http-proxy with `websocket: true`. */
  isProxied?: boolean
  /** Whether the route names a policy, be it `false`. */
  namesPolicy?: boolean
  /** The handler has got its gate, and Fastify has not read it since. */
  isGateUnused?: boolean
}

export const slotIn = (config: unknown): unknown => (config as { [kSlot]?: unknown } | undefined)?.[kSlot]

/** How hooks find the slot of a route that may need a guard. The gates do not depend on it. */
export function slotOf<Guard> (request: FastifyRequest): Slot<Guard> | undefined {
  return slotIn(request.routeOptions.config) as Slot<Guard> | undefined
}

export function notReady ({ boot }: Slot<unknown>): Error {
  if (boot === 'failed') return new errors.FST_WS_AUTH_UNPROTECTED_ROUTE('this route is not served, because the boot failed')
  return Object.assign(new errors.FST_WS_AUTH_NOT_READY(), { headers: { 'retry-after': RETRY_AFTER_SECONDS } })
}

export function unprotected (message: string): never {
  throw new errors.FST_WS_AUTH_UNPROTECTED_ROUTE(message)
}

const isPlainlyOpen = (route: RouteOptions): boolean => route.policy === false || (!mayNeedGuard(route) && misplacedPolicy(route) === undefined)

const isCopyOf = ({ original }: Slot, slot: Slot): boolean => original !== undefined && (original === slot || isCopyOf(original, slot))

/** A copy shares its original's handler, gates and all. Its own gates decide, unless the copying has lost the policy. */
function isLeftToCopy (slot: Slot, request: FastifyRequest): boolean {
  const copy = slotOf<AnyGuard>(request)
  if (copy === undefined || !isCopyOf(copy, slot)) return false
  return copy.namesPolicy === true || (slot.namesPolicy === false && copy.guard !== undefined)
}

function gateOf (route: RouteOptions, slot: Slot): Gate {
  const pass: Gate = (call) => slot.guard === undefined ? call.run() : slot.guard.gate(call)
  return (call) => {
    const { request } = call
    if (slot.isCopied && isLeftToCopy(slot, request)) return call.run()
    if (slot.boot !== 'done' && !isPlainlyOpen(route)) return turnAway(call, notReady(slot))
    if (!asksForUpgrade(request)) return pass(call)
    if (!isSocketRoute(route)) {
      if (call.socket !== undefined) return turnAway(call, new errors.FST_WS_AUTH_UNPROTECTED_ROUTE('an onRoute hook removed "websocket" or "wsHandler" from a route that still takes sockets'))
      markUnwanted(request.raw)
    }
    noteChooser(request.raw, slot)
    if (call.socket !== undefined) return runAsChooser(slot, () => pass(call))
    return pass(slot.isProxied ? { ...call, run: () => pastWebsocketWrapper(request.raw, call.run) } : call)
  }
}

/** For a scope whose hook gives every route a policy. Its handlers get their gates at once, inside every wrapper. */
export function expectPolicies (scope: FastifyInstance): void {
  Reflect.set(scope, kGivesPolicies, true)
}

/**
 * Puts a gate around the route's handlers, and around whatever a later `onRoute` hook puts in their place. The outermost
 * gate refuses before a 101 is sent. The innermost has the last word, however long a wrapper has waited.
 * A plain route's own handler gets one only when a hook gives the route a policy or a socket handler. Until then, hooks see
 * the function that the app wrote, which may be the key to its policy in a WeakMap.
 */
export function addSlot (route: RouteOptions, scope: FastifyInstance): Slot {
  const original = slotIn(route.config) as Slot | undefined
  const slot: Slot = { boot: 'under way', original, isCopied: false }
  const gate = gateOf(route, slot)
  const { handler: own } = route
  let isPlain = misplacedPolicy(route) === undefined && !(kGivesPolicies in scope)
  onEachValue(route, 'handler', (handler) => isPlain && handler === own ? own : behindGate(handler, gate), () => { slot.isGateUnused = false })

  let isInConfig = false
  const putInConfig = (): void => {
    if (isInConfig) return
    isInConfig = true
    isPlain = false
    // A new object, since the app may share its own between routes.
    route.config = Object.assign({ ...route.config }, { [kSlot]: slot })
    if (route.handler !== own) return
    route.handler = own
    slot.isGateUnused = true
  }
  if (original !== undefined) {
    original.isCopied = true
    putInConfig()
  }

  for (const option of ['policy', 'websocket', 'wsHandler']) {
    onEachValue(route, option, (value) => {
      if (slot.boot === 'done') unprotected(`"${option}" of ${nameOf(route)} was set after the boot, where it has no effect; set it in the route's options or in an onRoute hook`)
      putInConfig()
      return option === 'wsHandler' ? behindGate(value, gate) : value
    })
  }
  return slot
}
