import { fileURLToPath } from 'node:url'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { OURS, SOCKET_IO } from '../harness/contenders.js'
import { under } from '../report/rows.js'

/** Its size, minified and gzipped, and the files that were read for it. */
export async function bundle (contents) {
  const stdin = { contents, resolveDir: fileURLToPath(new URL('.', import.meta.url)) }
  const { outputFiles, metafile } = await build({
    stdin, bundle: true, minify: true, format: 'esm', platform: 'browser', write: false, metafile: true
  })
  return { bytes: gzipSync(outputFiles[0].contents).length, files: Object.keys(metafile.inputs) }
}

const sizeOf = async (contents) => (await bundle(contents)).bytes / 1000

export default async function clientSize () {
  const samples = {
    [OURS]: [await sizeOf("export * from 'fastify-ws-auth/client'")],
    [SOCKET_IO]: [await sizeOf("export { io } from 'socket.io-client'")]
  }
  return [
    { work: 'browser client, minified and gzipped', unit: 'kB', samples, targets: { [OURS]: under(9) }, exact: true }
  ]
}
