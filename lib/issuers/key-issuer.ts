import type { Claims } from '../../types/identity.js'

/** Entra ID's v1 and External ID issuers. Their keys name the tenant's v2 issuer. */
const OTHER_ENTRA_ISSUER = /^https:\/\/(?:sts\.windows\.net|sts\.chinacloudapi\.cn|[\w-]+\.ciamlogin\.com)\//
const V2_ENTRA_ISSUER = /^https:\/\/login\.(?:microsoftonline\.(?:com|us)|partner\.microsoftonline\.cn|chinacloudapi\.cn)\/([^/]+)\/v2\.0$/

const withoutSlash = (url: string): string => url.replace(/\/$/, '')

/** Entra ID publishes the keys of several tenants in one set. Each key's own `issuer` says whose tokens it may sign. */
export function maySignFor (keyIssuer: string | undefined, { iss, tid }: Claims): boolean {
  if (keyIssuer === undefined) return true
  const issuer = String(iss)
  const tenant = issuer.split('/')[3] ?? ''
  const allowed = keyIssuer.replace(/\{tenantid\}/gi, () => typeof tid === 'string' ? tid : tenant)
  return withoutSlash(allowed) === withoutSlash(issuer) || (OTHER_ENTRA_ISSUER.test(issuer) && V2_ENTRA_ISSUER.exec(allowed)?.[1] === tenant)
}
