import type { FastifyRequest } from 'fastify'
import type { Scheme } from '../../../types/identity.js'
import { errors } from '../../support/errors.js'
import { expectOption, isRecord } from '../../support/expect.js'
import { toFailure } from '../../support/failure.js'
import type { Credential } from './credential.js'

export const BUILT_IN_SCHEMES: readonly string[] = ['jwt', 'anonymous']

export type Schemes = ReadonlyArray<readonly [name: string, scheme: Scheme]>

export function readSchemes (schemes: Readonly<Record<string, Scheme>> = {}): Schemes {
  const entries = Object.entries(schemes)
  for (const [name, scheme] of entries) {
    expectOption(!BUILT_IN_SCHEMES.includes(name), `schemes.${name}`, 'have another name: this one is built in')
    expectOption(typeof scheme === 'function', `schemes.${name}`, 'be a function from the request to a payload or undefined')
  }
  return entries
}

/** The credential of the first scheme that finds its own in the request. */
export async function trySchemes (schemes: Schemes, request: FastifyRequest): Promise<Credential | undefined> {
  for (const [name, scheme] of schemes) {
    let payload: unknown
    try {
      payload = await scheme(request)
      // Fastify lets handlers return their errors, and an error would pass for a payload.
      if (payload instanceof Error) throw payload
    } catch (error) {
      throw toFailure(error, `the scheme "${name}"`)
    }
    if (payload === undefined) continue
    // A lookup's null or false means a key that is not known, which must not fall through to the next carrier.
    if (!isRecord(payload)) throw new errors.FST_WS_AUTH_REFUSED(`The scheme "${name}" did not accept the credential`)
    const { exp } = payload
    if (exp !== undefined && (typeof exp !== 'number' || Number.isNaN(exp))) {
      throw new errors.FST_WS_AUTH_TOKEN_INVALID(`the scheme "${name}" gave an exp that is not a number of seconds`)
    }
    return { payload, scheme: name, expiresAt: exp === undefined ? undefined : exp * 1000, listed: false, user: payload }
  }
  return undefined
}
