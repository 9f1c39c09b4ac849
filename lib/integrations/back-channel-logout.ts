import type { FastifyError, FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { AnyApp } from '../../types/any-app.js'
import type { BackChannelLogoutOptions } from '../../types/issuers.js'
import { coreOf } from '../core/core.js'
import { createLogoutReader } from '../issuers/logout.js'
import { readNames } from '../issuers/settings.js'
import { withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { expectArgument, expectKeys, expectOption, isDuration } from '../support/expect.js'
import { logFailure, toFailure } from '../support/failure.js'

const MAX_BODY_BYTES = 32 * 1024

/** The spec has 400 for every failure. An outage is 503 all the same, so that a provider which retries does so. */
function refuse (error: FastifyError, request: FastifyRequest, reply: FastifyReply): FastifyReply {
  const failure = toFailure(error, 'the logout')
  logFailure(request.log, failure, 'logout refused')
  const isOutage = failure.statusCode >= 500
  return reply.code(isOutage ? 503 : 400).header('cache-control', 'no-store')
    .send({ error: isOutage ? 'temporarily_unavailable' : 'invalid_request', error_description: failure.code })
}

/**
 * Takes OpenID Back-Channel Logout tokens from the listed issuers at `POST url`, and revokes that sign-in or user on
 * every node.
 *
 * @example
 * addBackChannelLogout(app, '/logout', { audience: 'web-client' })
 */
export function addBackChannelLogout (app: AnyApp, url: string, options: BackChannelLogoutOptions = {}): void {
  const core = coreOf(app)
  expectArgument(core, 'addBackChannelLogout() needs the plugin; write await app.register(wsAuth, …) ahead of it')
  const isPath = typeof url === 'string' && url.startsWith('/')
  expectArgument(isPath, 'addBackChannelLogout() takes a path, such as /logout')
  expectKeys(options, 'addBackChannelLogout', ['audience', 'maxAgeWithoutExp'])
  const audiences = 'audience' in options ? readNames(options.audience, 'addBackChannelLogout.audience') : undefined
  const { maxAgeWithoutExp } = options
  expectOption(maxAgeWithoutExp === undefined || isDuration(maxAgeWithoutExp),
    'addBackChannelLogout.maxAgeWithoutExp', 'be a positive number of milliseconds, up to 24 days')
  const { identifier, cluster: { node, link }, limits } = core
  const readLogout = createLogoutReader(identifier, { audiences, maxAgeWithoutExp })

  async function logOut ({ body, log }: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> {
    const tokens = new URLSearchParams(typeof body === 'string' ? body : '').getAll('logout_token')
    if (tokens.length !== 1) throw new errors.FST_WS_AUTH_TOKEN_INVALID('the form must have one logout_token')
    await withDeadline(limits.handshakeTimeout, async () => {
      const { revocations, unmatched } = await readLogout(tokens[0]!)
      for (const revocation of revocations) node.revoke(revocation)
      await Promise.all(revocations.map((revocation) => link.revoke(revocation)))
      const { issuer } = revocations[0]!
      if (unmatched === undefined) return log.info({ issuer }, 'logged out by the provider')
      log.warn({ issuer }, 'a logout may have closed no socket: it goes by %s, which none of this issuer\'s access ' +
        'tokens has had; have the provider add that claim, or call revoke() yourself', unmatched.join(' or '))
    })
    return reply.header('cache-control', 'no-store').send()
  }

  // A scope of its own, so that the app's body parsers and error handler neither matter nor change.
  app.register(async (scope: FastifyInstance) => {
    scope.removeAllContentTypeParsers()
    scope.addContentTypeParser('application/x-www-form-urlencoded', { parseAs: 'string' },
      (_request, body, done) => done(null, body))
    scope.post(url, { policy: false, bodyLimit: MAX_BODY_BYTES, errorHandler: refuse }, logOut)
  })
}
