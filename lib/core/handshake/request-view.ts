import type { FastifyRequest } from 'fastify'

const VALIDATED_PARTS = [['params', 'params'], ['query', 'querystring'], ['headers', 'headers']] as const

/**
 * The request as the route's policy saw it. A schema goes on to coerce and strip its parts, and the policy must not
 * find `42` at a refresh where it found `'42'` at the handshake.
 */
export function asBeforeValidation (request: FastifyRequest): FastifyRequest {
  const { schema } = request.routeOptions
  let view = request
  for (const [part, schemaKey] of VALIDATED_PARTS) {
    if (schema?.[schemaKey] === undefined) continue
    if (view === request) view = Object.create(request) as FastifyRequest
    const original = request[part] as object
    const copy = Object.create(Object.getPrototypeOf(original)) as Record<string, unknown>
    for (const [name, value] of Object.entries(original)) copy[name] = Array.isArray(value) ? [...value] : value
    Object.defineProperty(view, part, { value: copy })
  }
  return view
}
