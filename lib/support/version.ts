// Two versions of the package can meet in one app, through `Symbol.for` keys. What lies behind those keys differs
// from version to version, so each carries `version`. Versions 0.1 and 0.2 carry none.
import { errors } from './errors.js'

/** The version in package.json. */
export const VERSION = '0.3.0'

export function refuseOtherVersion (other = 'an earlier one'): never {
  throw new errors.FST_WS_AUTH_INCOMPATIBLE(
    `two versions are loaded, ${VERSION} and ${other}, and they cannot run in one process; ` +
    'find them with "npm ls fastify-ws-auth", and keep one'
  )
}

export function expectOwnVersion ({ version }: { readonly version?: string }): void {
  if (version !== VERSION) refuseOtherVersion(version)
}
