import type { Claims } from '../../../types/identity.js'

export function readPath (payload: Claims, path: readonly string[]): unknown {
  let value: unknown = payload
  for (const step of path) {
    if (typeof value !== 'object' || value === null || !Object.hasOwn(value, step)) return undefined
    value = (value as Claims)[step]
  }
  return value
}

/** By exact name first, since a claim's name may be a URL, and then as a dotted path. */
export function readClaim (payload: Claims, name: string): unknown {
  if (Object.hasOwn(payload, name)) return payload[name]
  return name.includes('.') ? readPath(payload, name.split('.')) : undefined
}

export function isPresent (value: unknown): boolean {
  return value !== undefined && value !== null && value !== '' && !(Array.isArray(value) && value.length === 0)
}
