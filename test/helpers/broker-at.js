/** The broker for a store's URL. Its client never connects, so it needs no closing. It loads only that store. */
export async function brokerAt (url, options) {
  if (url.startsWith('postgres:')) {
    const [{ postgresBroker }, { Pool }] = [await import('fastify-ws-auth/postgres'), await import('pg')]
    return postgresBroker(new Pool({ connectionString: url }), options)
  }
  const [{ redisBroker }, { Redis }] = [await import('fastify-ws-auth/redis'), await import('ioredis')]
  return redisBroker(new Redis(url, { lazyConnect: true }), options)
}
