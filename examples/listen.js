/** Ends the process with a message that a person can act on. */
export function fail (message) {
  console.error(message)
  process.exit(1)
}

/** `PORT`, or 3000. With 0, the system picks a free one. */
export function portFromEnv () {
  const port = process.env.PORT || '3000'
  if (!/^\d+$/.test(port) || Number(port) > 65535) fail(`PORT must be a number from 0 to 65535, not "${port}".`)
  return Number(port)
}

/** Listens on loopback until Ctrl+C, and gives the base URLs. */
export async function listen (app, port = portFromEnv()) {
  try {
    await app.listen({ port, host: '127.0.0.1' })
  } catch (error) {
    if (error.code === 'EADDRINUSE') {
      fail(`Port ${port} is taken. Set PORT to another one, or to 0 for any that is free.`)
    }
    throw error
  }
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => app.close())
  const host = `127.0.0.1:${app.server.address().port}`
  return { http: `http://${host}`, ws: `ws://${host}` }
}
