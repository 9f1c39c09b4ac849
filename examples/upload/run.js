// Uploads 100 MB of random bytes, or the file that you name, to a temporary folder, and compares checksums.
import { createHash, randomBytes } from 'node:crypto'
import { createReadStream, createWriteStream } from 'node:fs'
import { mkdtemp, rm, stat } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { fail, listen } from '../listen.js'
import { upload } from './client.js'
import { uploadRoutes } from './server.js'

// Under `limits.maxPayload`, and large enough to stay under `limits.maxMessagesPerSecond`.
const CHUNK = 500_000
const path = process.argv[2]
const { size } = path ? await stat(path).catch((error) => fail(error.message)) : { size: 200 * CHUNK }
const sent = createHash('sha256')

function * randomChunks () {
  for (let bytes = 0; bytes < size; bytes += CHUNK) yield randomBytes(CHUNK)
}

async function * hashed (chunks) {
  for await (const chunk of chunks) {
    sent.update(chunk)
    yield chunk
  }
}

const folder = await mkdtemp(join(tmpdir(), 'ws-auth-upload-'))
const storage = {
  create: (id) => createWriteStream(join(folder, id)),
  remove: (id) => rm(join(folder, id), { force: true })
}

const app = Fastify({ logger: { level: 'warn' } })
await app.register(wsAuth, { jwt: { secret: randomBytes(32), sign: { expiresIn: '1h' } }, requiredClaims: ['user'] })
await app.register(uploadRoutes, { storage })

try {
  const { http } = await listen(app, 0)
  const peakMemory = () => `${Math.round(process.resourceUsage().maxRSS / 1024)} MiB`
  const before = peakMemory()
  const chunks = path ? createReadStream(path, { highWaterMark: CHUNK }) : randomChunks()
  const { id, state, sha256 } = await upload(http, app.jwt.sign({ sub: 'alice' }), size, hashed(chunks))
  if (state !== 'stored') throw new Error(`The upload is ${state}`)
  console.log(`on disk   ${(await stat(join(folder, id))).size} bytes
sent      sha256 ${sent.digest('hex')}
stored    sha256 ${sha256}
peak RSS  ${peakMemory()} for both ends together; ${before} before the upload

For a file of your own: node examples/upload/run.js <path>`)
} finally {
  await app.close()
  await rm(folder, { recursive: true })
}
