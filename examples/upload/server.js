import { createHash, randomUUID } from 'node:crypto'
import { pipeline } from 'node:stream/promises'
import { createWebSocketStream } from 'ws'

const DATA_ROUTE = '/uploads/:id/data'
const body = {
  type: 'object',
  required: ['size'],
  properties: { size: { type: 'integer', minimum: 0, maximum: 2 ** 30 } }
}

/**
 * Copies `size` bytes and gives their checksum.
 * While the file is busy the socket is paused, and TCP holds the sender back.
 */
async function receive (socket, file, size) {
  const hash = createHash('sha256')
  await pipeline(createWebSocketStream(socket), async function * (chunks) {
    let bytes = 0
    for await (const chunk of chunks) {
      bytes += chunk.length
      if (bytes > size) throw new Error(`more than the ${size} bytes announced`)
      hash.update(chunk)
      yield chunk
    }
    // A dropped link, an expiry and a revocation all end the stream as a clean close does.
    if (bytes < size) throw new Error(`only ${bytes} of ${size} bytes arrived`)
  }, file)
  return hash.digest('hex')
}

/** A Fastify plugin. `storage` has `create(id)`, which gives a writable stream, and `remove(id)`. */
export async function uploadRoutes (app, { storage }) {
  const uploads = new Map()
  const owner = ({ identity, request }) => uploads.get(request.params.id)?.owner === identity.user

  app.post('/uploads', { policy: 'authenticated', schema: { body } }, async (request) => {
    // The server names the file, so no caller can choose a path.
    const id = randomUUID()
    uploads.set(id, { owner: request.identity.user, size: request.body.size })
    return { id, ticket: await app.wsAuth.createTicket(request, { route: DATA_ROUTE }) }
  })

  app.get(DATA_ROUTE, { websocket: true, policy: owner }, (socket, request) => {
    const { id } = request.params
    const upload = uploads.get(id)
    if (upload.outcome) return request.wsConnection.close(4409, 'already uploaded')
    upload.outcome = receive(socket, storage.create(id), upload.size).then(
      (sha256) => ({ state: 'stored', sha256 }),
      async (error) => {
        request.log.warn({ err: error }, 'upload failed')
        await storage.remove(id).catch((err) => request.log.error({ err }, 'a partial upload is left'))
        return { state: 'failed' }
      }
    )
  })

  // The sender closes at once, so it asks here; the answer waits for the last write.
  app.get('/uploads/:id', { policy: owner }, async (request) =>
    uploads.get(request.params.id).outcome ?? { state: 'waiting' }
  )
}
