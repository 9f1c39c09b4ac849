import { readdirSync, readFileSync } from 'node:fs'
import { extname } from 'node:path'
import helmet from '@fastify/helmet'

const TYPES = { '.html': 'text/html', '.css': 'text/css', '.js': 'text/javascript', '.svg': 'image/svg+xml' }

const client = import.meta.resolve('fastify-ws-auth/client')

/** URL prefix → folder. With a bundler, you would import 'fastify-ws-auth/client' instead of serving its files. */
const FOLDERS = {
  '/': new URL('./public/', import.meta.url),
  '/lib/client/': new URL('./', client),
  '/lib/client/fallback/': new URL('./fallback/', client),
  '/lib/protocol/': new URL('../protocol/', client)
}

export async function pageRoutes (app, { nodes }) {
  const hosts = nodes.flatMap(({ port }) => [`127.0.0.1:${port}`, `localhost:${port}`])
  // The fallback reaches a node over HTTP.
  const otherNodes = hosts.flatMap((host) => [`ws://${host}`, `http://${host}`])
  const directives = {
    defaultSrc: ["'self'"], connectSrc: ["'self'", ...otherNodes], baseUri: ["'none'"], frameAncestors: ["'none'"]
  }
  await app.register(helmet, { contentSecurityPolicy: { useDefaults: false, directives } })

  // One route for each file, so no part of a request ever becomes a path.
  for (const [prefix, folder] of Object.entries(FOLDERS)) {
    for (const name of readdirSync(folder).filter((name) => extname(name) in TYPES)) {
      const content = readFileSync(new URL(name, folder))
      app.get(name === 'index.html' ? prefix : prefix + name, (request, reply) =>
        reply.type(`${TYPES[extname(name)]}; charset=utf-8`).send(content)
      )
    }
  }

  app.get('/api/nodes', async () => nodes)
}
