import { fileURLToPath } from 'node:url'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { OURS, SOCKET_IO } from '../harness/contenders.js'
import { under } from '../report/rows.js'

async function sizeOf (contents) {
  const stdin = { contents, resolveDir: fileURLToPath(new URL('.', import.meta.url)) }
  const { outputFiles } = await build({
    stdin, bundle: true, minify: true, format: 'esm', platform: 'browser', write: false
  })
  return gzipSync(outputFiles[0].contents).length / 1000
}

export default async function clientSize () {
  const samples = {
    [OURS]: [await sizeOf("export * from 'fastify-ws-auth/client'")],
    [SOCKET_IO]: [await sizeOf("export { io } from 'socket.io-client'")]
  }
  return [{ work: 'browser client, minified and gzipped', unit: 'kB', samples, targets: { [OURS]: under(9) } }]
}
