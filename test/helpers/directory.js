import { gate, startApp } from './app.js'

/**
 * An app whose `transformClaims` adds the roles in `directory`.
 * `holdNext()` stops its next call, after it has read them.
 * `/admin` needs the admin role.
 */
export async function startWithDirectory (t, options, addRoutes) {
  const directory = {}
  const holds = []
  const server = await startApp(t, {
    claims: { team: 'team' },
    async transformClaims (payload) {
      const roles = directory[payload.sub]
      await holds.shift()?.wait()
      if (roles instanceof Error) throw roles
      return roles === undefined ? payload : { ...payload, roles }
    },
    ...options
  }, (app) => {
    app.get('/admin', { websocket: true, policy: 'admin' }, () => {})
    addRoutes?.(app)
  })
  function holdNext () {
    holds.push(gate())
    return holds.at(-1)
  }
  return { ...server, wsAuth: server.app.wsAuth, directory, holdNext }
}
