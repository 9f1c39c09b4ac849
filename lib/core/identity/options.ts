// Checks, at boot, the options that say who a caller is. Those of @fastify/jwt are checked in load-jwt.ts.
import { types } from 'node:util'
import type { ClaimSources, Scheme } from '../../../types/identity.js'
import { expectOption, isListOf, isName, isRecord } from '../../support/expect.js'
import { isBuiltInKey } from '../groups/targeting.js'
import { BUILT_IN_SCHEMES, type Schemes } from './credential.js'

const BUILT_IN = 'have another name: this one is built in'

export interface ClaimOptions {
  readonly claims?: ClaimSources
  readonly requiredClaims?: readonly string[]
}

/** `prefix` is the path to the options in a message. It is empty at the top level. */
export function checkClaimOptions ({ claims = {}, requiredClaims = [] }: ClaimOptions, prefix: string): void {
  expectOption(isRecord(claims), `${prefix}claims`, 'be an object, such as { tenant: \'org_id\' }')
  for (const [key, source] of Object.entries(claims)) {
    const option = `${prefix}claims.${key}`
    expectOption(!isBuiltInKey(key), option, BUILT_IN)
    const isSource = isName(source) || (isListOf(source, isName) && source.length > 0) || typeof source === 'function'
    expectOption(isSource, option, 'be a claim\'s name, a path as an array, or a function of the payload')
    expectOption(!types.isAsyncFunction(source), option, 'not be async; look things up in "transformClaims"')
  }
  expectOption(isListOf(requiredClaims, isName), `${prefix}requiredClaims`, 'be an array of group keys or claim names')
}

export function checkMaxLifetime (max: unknown): void {
  const isValid = max === undefined || (typeof max === 'number' && max >= 1000 && Number.isFinite(max))
  expectOption(isValid, 'maxTokenLifetime', 'be a number of milliseconds, and at least 1000')
}

export function readSchemes (schemes: Readonly<Record<string, Scheme>> = {}): Schemes {
  const entries = Object.entries(schemes)
  for (const [name, scheme] of entries) {
    const option = `schemes.${name}`
    expectOption(!BUILT_IN_SCHEMES.includes(name), option, BUILT_IN)
    expectOption(typeof scheme === 'function', option, 'be a function from the request to a payload or undefined')
  }
  return entries
}
