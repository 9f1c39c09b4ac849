// All that leans on Fastify's internals. Its tests fail when they change.
import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { FastifyInstance, FastifyReply, FastifyRequest, FastifySchemaCompiler } from 'fastify'
import type { RouteOptions } from 'fastify'
import { errors } from '../support/errors.js'

interface LogController {
  incomingRequest (request: FastifyRequest, reply: FastifyReply, ...rest: unknown[]): void
}

interface Lifecycle {
  readonly closing: boolean
}

interface AjvOptions {
  customOptions?: object
}

interface SchemaController {
  getValidatorBuilder (): (schemas: unknown, options: AjvOptions) => FastifySchemaCompiler<unknown>
}

/** The scope and its parents, up to the root. A scope inherits from its parent. */
export function lineageOf (app: FastifyInstance): FastifyInstance[] {
  const parent = Object.getPrototypeOf(app) as FastifyInstance | null
  return typeof parent?.addHook === 'function' ? [app, ...lineageOf(parent)] : [app]
}

export const rootOf = (app: FastifyInstance): FastifyInstance => lineageOf(app).at(-1)!

function incompatible (app: FastifyInstance, missing: string, consequence: string): never {
  throw new errors.FST_WS_AUTH_INCOMPATIBLE(
    `Fastify ${app.version} has no ${missing}, so ${consequence}; install a version in the plugin's peer range`
  )
}

/** Fastify and its plugins keep their state under symbols that they do not export. */
export function symbolOn (holder: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(holder).find((key) => key.description === description)
}

/** Each caller checks the members that it uses. */
function internal<T> (app: FastifyInstance, description: string): Partial<T> | undefined {
  for (const scope of lineageOf(app)) {
    const key = symbolOn(scope, description)
    if (key !== undefined) return Reflect.get(scope, key) as Partial<T>
  }
  return undefined
}

/** What a getter that was given to the scope's `decorateReply` gives, before there is any reply. */
export function replyDecoration<T> (app: FastifyInstance, name: string): T | undefined {
  if (!app.hasReplyDecorator(name)) return undefined
  const prototype = internal<{ prototype: Record<string, T> }>(app, 'fastify.Reply')?.prototype
  return (prototype ?? incompatible(app, 'Reply class on its scopes', `"${name}" cannot be guarded`))[name]
}

/** Runs `callback` on each routed request before Fastify logs it. No hook runs that early, or in every scope. */
export function beforeFirstLogLine (
  app: FastifyInstance, callback: (request: FastifyRequest, reply: FastifyReply) => void
): void {
  const controller = internal<LogController>(app, 'fastify.logController')
  const incomingRequest = controller?.incomingRequest
  if (typeof incomingRequest !== 'function') {
    incompatible(app, 'logController.incomingRequest', 'tokens in URLs would be logged')
  }
  controller!.incomingRequest = function (request, reply, ...rest) {
    callback(request, reply)
    incomingRequest.call(this, request, reply, ...rest)
  }
}

/**
 * Runs `callback` on each upgrade as @fastify/websocket hands it to the router. An `upgrade` listener would not do:
 * once theirs is removed at shutdown, Node would hand sockets to ours alone and nobody would answer them.
 */
export function beforeRoutingUpgrade (
  app: FastifyInstance, callback: (raw: IncomingMessage, response: ServerResponse) => void
): void {
  const root = rootOf(app)
  const { routing } = root
  if (typeof routing !== 'function' || !Object.hasOwn(root, 'routing')) {
    incompatible(app, 'routing on a root that its scopes inherit from', 'tokens in URLs could be logged')
  }
  root.routing = function (raw, response) {
    if (raw.headers.upgrade !== undefined) callback(raw, response)
    routing.call(this, raw, response)
  }
}

/** Offers each plain request to `take` before Fastify routes it. Fastify never sees one for which that gives `true`. */
export function takeRequests (
  app: FastifyInstance, take: (raw: IncomingMessage, response: ServerResponse) => boolean
): void {
  function watch (server: Server): void {
    const emit = server.emit as (this: Server, event: string, ...args: unknown[]) => boolean
    server.emit = function (this: Server, event: string, ...args: unknown[]) {
      const isTaken = event === 'request' && take(args[0] as IncomingMessage, args[1] as ServerResponse)
      return isTaken || emit.call(this, event, ...args)
    }
  }
  watch(app.server)
  // For `localhost`, Fastify starts a second server.
  app.addHook('onListen', (done) => {
    for (const server of internal<Server[]>(app, 'fastify.serverBindings') ?? []) watch(server!)
    done()
  })
}

/** Changes a request's URL, and the copy of it that Fastify keeps for `request.originalUrl`. */
export function changeUrl (raw: { url?: string, originalUrl?: string }, change: (url: string) => string): void {
  raw.url &&= change(raw.url)
  raw.originalUrl &&= change(raw.originalUrl)
}

const lifecycles = new WeakMap<FastifyInstance, Lifecycle>()

/** `closing` turns true before the first `preClose` hook, which may be that of an earlier @fastify/websocket. */
export function lifecycleOf (app: FastifyInstance): Lifecycle {
  const state = internal<Lifecycle>(app, 'fastify.state')
  if (typeof state?.closing === 'boolean') return state as Lifecycle

  const root = rootOf(app)
  if (!lifecycles.has(root)) {
    app.log.warn(`Fastify ${app.version} does not show when it is closing, so a preClose hook stands in; ` +
      'sockets that an earlier hook closes get no code 1001')
    const standIn = { closing: false }
    root.addHook('preClose', async () => { standIn.closing = true })
    lifecycles.set(root, standIn)
  }
  return lifecycles.get(root)!
}

/** The scope's own validator, with its shared schemas, and its Ajv options but for `overrides`. */
export function buildValidatorCompiler (app: FastifyInstance, overrides: object): FastifySchemaCompiler<unknown> {
  const ajv = internal<{ ajv: AjvOptions }>(app, 'fastify.options')?.ajv
  const build = internal<SchemaController>(app, 'fastify.schemaController')?.getValidatorBuilder?.()
  if (ajv === undefined || typeof build !== 'function') {
    incompatible(app, 'validator builder', 'JSON Schemas for arguments cannot be compiled')
  }
  return build(app.getSchemas(), { ...ajv, customOptions: { ...ajv.customOptions, ...overrides } })
}

/**
 * Has a route's option hold `convert(value)`, for its value now and for each that a later `onRoute` hook assigns.
 * Fastify reads the options from the same object once the hooks have run.
 */
export function onEachValue (
  route: RouteOptions, option: string, convert: (value: unknown) => unknown, onRead?: () => void
): void {
  const isGiven = Object.hasOwn(route, option)
  let value = isGiven ? convert(Reflect.get(route, option)) : undefined
  Object.defineProperty(route, option, {
    configurable: true,
    enumerable: isGiven,
    get () {
      onRead?.()
      return value
    },
    set (assigned: unknown) {
      value = convert(assigned)
      Object.defineProperty(route, option, { enumerable: true })
    }
  })
}

/** Whether Fastify may have made this route as the HEAD twin of a GET route. Older versions do not say. */
export function mayBeHeadTwin (route: RouteOptions): boolean {
  return route.method === 'HEAD' && Reflect.get(route, 'isGeneratedHeadRoute') !== false
}

/** The router's lines, but for a CORS plugin's catch-all for preflights, which serves nothing. */
export function listRoutes (app: FastifyInstance): string[] {
  return app.printRoutes({ commonPrefix: false }).split('\n').filter((line) => /\((?!OPTIONS\))[A-Z, -]+\)/.test(line))
}
