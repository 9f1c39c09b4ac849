// All that leans on Fastify's internals. Its tests fail when they change.
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { FastifyInstance, FastifyRequest, FastifySchemaCompiler } from 'fastify'
import { errors } from '../support/errors.js'

interface LogController {
  incomingRequest (request: FastifyRequest, ...rest: unknown[]): void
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
  throw new errors.FST_WS_AUTH_INCOMPATIBLE(`Fastify ${app.version} has no ${missing}, so ${consequence}; install a version in the plugin's peer range`)
}

/** Each caller checks the members that it uses. */
function internal<T> (app: FastifyInstance, description: string): Partial<T> | undefined {
  for (const scope of lineageOf(app)) {
    const key = Object.getOwnPropertySymbols(scope).find((symbol) => symbol.description === description)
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

/** Runs `callback` on each routed request before Fastify's first log line. No hook runs that early, or in every scope. */
export function beforeFirstLogLine (app: FastifyInstance, callback: (request: FastifyRequest) => void): void {
  const controller = internal<LogController>(app, 'fastify.logController')
  const incomingRequest = controller?.incomingRequest
  if (typeof incomingRequest !== 'function') incompatible(app, 'logController.incomingRequest', 'tokens in URLs would be logged')
  controller!.incomingRequest = function (request, ...rest) {
    callback(request)
    incomingRequest.call(this, request, ...rest)
  }
}

/**
 * Runs `callback` on each upgrade as @fastify/websocket hands it to the router. An `upgrade` listener would not do:
 * once theirs is removed at shutdown, Node would hand sockets to ours alone and nobody would answer them.
 */
export function beforeRoutingUpgrade (app: FastifyInstance, callback: (raw: IncomingMessage, response: ServerResponse) => void): void {
  const root = rootOf(app)
  const { routing } = root
  if (typeof routing !== 'function' || !Object.hasOwn(root, 'routing')) incompatible(app, 'routing on a root that its scopes inherit from', 'tokens in URLs could be logged')
  root.routing = function (raw, response) {
    if (raw.headers.upgrade !== undefined) callback(raw, response)
    routing.call(this, raw, response)
  }
}

const lifecycles = new WeakMap<FastifyInstance, Lifecycle>()

/** `closing` turns true before the first `preClose` hook, which may be that of an earlier @fastify/websocket. */
export function lifecycleOf (app: FastifyInstance): Lifecycle {
  const state = internal<Lifecycle>(app, 'fastify.state')
  if (typeof state?.closing === 'boolean') return state as Lifecycle

  const root = rootOf(app)
  if (!lifecycles.has(root)) {
    app.log.warn('Fastify %s does not show when it is closing, so a preClose hook stands in; sockets that an earlier hook closes get no code 1001', app.version)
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
  if (ajv === undefined || typeof build !== 'function') incompatible(app, 'validator builder', 'JSON Schemas for arguments cannot be compiled')
  return build(app.getSchemas(), { ...ajv, customOptions: { ...ajv.customOptions, ...overrides } })
}
