import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Identity, Scalar } from './identity.js'
import type { PolicyName } from './register.js'

export interface PolicyContext<Resource = any> {
  identity: Identity
  /**
   * In a refresh or a `reauthorize`, this is a stand-in that shows the new identity. So use `request.raw` as the key of
   * a `WeakMap`.
   */
  request: FastifyRequest
  /** What `authorize` was given; a room's name; a channel's params; a method's arguments. */
  resource: Resource
}

/** Passes only by giving exactly `true`. */
export type PolicyCheck<Resource = any> = (context: PolicyContext<Resource>) => boolean | Promise<boolean>

/** Every field that is given must pass. */
export interface PolicyRules<Resource = any> {
  /** The identity has any of these roles. */
  roles?: readonly Scalar[]
  /** It has all of these scopes. */
  scopes?: readonly string[]
  /** Each group key or raw claim has one of the values. */
  claims?: Readonly<Record<string, Scalar | readonly Scalar[]>>
  /** Each group key or raw claim is present. */
  has?: readonly string[]
  /** `request.ip` is one of these addresses, or in one of these CIDR ranges. */
  ip?: readonly string[]
  /** `auth_time` is at most this many milliseconds ago. */
  maxAuthAge?: number
  /** It was authenticated by one of these schemes; tokens are `'jwt'`. */
  schemes?: readonly string[]
  anyOf?: ReadonlyArray<Policy<Resource>>
  allOf?: ReadonlyArray<Policy<Resource>>
  check?: PolicyCheck<Resource>
  /** Lets the other fields judge a caller with no token. Default: `false`. */
  allowAnonymous?: boolean
  /**
   * Sends this policy's own HTTP refusal. It cannot admit the caller.
   *
   * It may send, return a payload, redirect or call `reply.callNotFound()`; if it sends nothing, the usual refusal goes
   * out. `request.identity` is not set yet. Of nested policies the innermost one's runs, but never that of a part of
   * `anyOf`.
   */
  onDenied?: (request: FastifyRequest, reply: FastifyReply) => unknown
}

/** A name, rules, a bare check, or a list that runs in order up to the first failure. */
export type Policy<Resource = any> =
  PolicyName | PolicyRules<Resource> | PolicyCheck<Resource> | ReadonlyArray<Policy<Resource>>
