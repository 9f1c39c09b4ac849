import { addChannel } from 'fastify-ws-auth/channels'
import { MAX_TEXT } from './schemas.js'

const BLANK = { text: '', version: 0 }

/**
 * One shared document for each tenant.
 * `documents` stands in for a database: it has `get` and `set`, which may be async.
 */
export async function documentChannel (app, { documents }) {
  const tenantOf = (call) => call.identity.groups.tenant[0]

  // The name is the same for everybody. With `isolate`, each tenant still has a channel of its own.
  addChannel(app, 'notes', {
    policy: 'signedIn',
    presence: (identity) => ({ role: identity.roles[0] }),
    onSubscribe: async (call) => JSON.parse(await documents.get(tenantOf(call)) ?? 'null') ?? BLANK,
    methods: {
      edit: {
        args: [{ type: 'string', maxLength: MAX_TEXT }],
        async handler (call, text) {
          // The last edit wins. A real editor would merge them.
          const saved = { text, version: Date.now() }
          await documents.set(tenantOf(call), JSON.stringify(saved))
          call.channel.send(saved)
        }
      }
    }
  })
}
