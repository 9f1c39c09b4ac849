// For sockets that other libraries serve. protect.ts guards their routes, protocols.ts says where each finds its token
// and which close codes it understands, and pass-upgrades.ts leaves a socket alone. The logout route stands by itself.
import '../../types/fastify.js'

export { addBackChannelLogout } from './back-channel-logout.js'
export type { BackChannelLogoutOptions } from '../../types/issuers.js'
export { passUpgrades } from './pass-upgrades.js'
export { identityOf, protect } from './protect.js'
export { graphqlWs, hocuspocus, trpc, yjs } from './protocols.js'
export type { ProtectOptions } from '../../types/integrations.js'
export type { Protocol } from '../../types/options.js'
