/**
 * Declare your app's names here, and a misspelt one no longer compiles. Each member is optional.
 *
 * @example
 * declare module 'fastify-ws-auth' {
 *   interface Register { groups: 'tenant', policies: 'admin' | 'member', claims: { org_id: string } }
 * }
 */
export interface Register {}

/** The keys of `claims`: the app's own, and the three that are always there. */
export type GroupName = Register extends { groups: infer Names extends string }
  ? Names | 'user' | 'role' | 'scope'
  : string

export type PolicyName = Register extends { policies: infer Names extends string }
  ? Names | 'authenticated' | 'anonymous'
  : string

export type RegisteredClaims = Register extends { claims: infer Shape extends object } ? Shape : {}

/** An object with any of these names. Where the app has declared none, with any name at all. */
export type ByName<Name extends string, Value> = string extends Name
  ? Readonly<Record<string, Value>>
  : { readonly [Key in Name]?: Value }
