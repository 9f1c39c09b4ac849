import type { TLSSocket } from 'node:tls'
import type { FastifyInstance, onRequestHookHandler } from 'fastify'
import type { VerifyClientCallbackAsync, VerifyClientCallbackSync } from 'ws'
import { errors } from '../support/errors.js'
import { toFailure } from '../support/failure.js'

type VerifyClient = VerifyClientCallbackAsync | VerifyClientCallbackSync

/** Calls it as ws does: with a callback if it declares one. */
function toHook (verifyClient: VerifyClient): onRequestHookHandler {
  return ({ ws, raw }, reply, done) => {
    if (!ws) return done()
    const conclude: Parameters<VerifyClientCallbackAsync>[1] = (isVerified, code, message, headers) => {
      if (isVerified) return done()
      const statusCode = code || 401
      reply.code(statusCode).headers({ ...headers, connection: 'close' })
      done(Object.assign(new errors.FST_WS_AUTH_REFUSED(message || 'Refused by verifyClient'), { statusCode }))
    }
    const secure = (raw.socket as TLSSocket | undefined)?.encrypted === true
    const info = { origin: raw.headers.origin!, secure, req: raw }
    new Promise<Parameters<typeof conclude>>((resolve, reject) => {
      if (verifyClient.length === 2) Promise.resolve(verifyClient(info, (...verdict) => resolve(verdict))).catch(reject)
      // ws would take the promise of an async function for a yes.
      else Promise.resolve((verifyClient as VerifyClientCallbackSync)(info)).then((yes) => resolve([yes]), reject)
    // Fastify would take a thrown `undefined` or `null` for a yes.
    }).then((verdict) => conclude(...verdict)).catch((error) => done(toFailure(error, 'verifyClient')))
  }
}

/**
 * mercurius hands its `verifyClient` to ws only if it is the one to register @fastify/websocket. This runs it in the
 * scope that mercurius makes for its socket route, which is known by its options.
 */
export function keepVerifyClientOfMercurius (app: FastifyInstance): void {
  app.addHook('onRegister', (scope, options: object) => {
    const { verifyClient } = Object(options) as { verifyClient?: unknown }
    const isOfMercurius = typeof verifyClient === 'function' && 'subscriber' in options
    if (isOfMercurius) scope.addHook('onRequest', toHook(verifyClient as VerifyClient))
  })
}
