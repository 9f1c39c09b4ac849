import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

/** The client as an application's bundler would put it in a page. */
export async function bundleForBrowsers () {
  const { outputFiles, metafile } = await build({
    stdin: {
      contents: "export * from 'fastify-ws-auth/client'",
      resolveDir: fileURLToPath(new URL('.', import.meta.url))
    },
    absWorkingDir: fileURLToPath(new URL('../..', import.meta.url)),
    bundle: true,
    minify: true,
    format: 'esm',
    platform: 'browser',
    metafile: true,
    write: false
  })
  return { code: outputFiles[0].text, inputs: Object.keys(metafile.inputs).filter((path) => path !== '<stdin>') }
}
