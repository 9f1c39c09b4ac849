import { MAX_TEXT } from './schemas.js'

function parse (data) {
  try {
    return JSON.parse(data)
  } catch {
    return undefined
  }
}

export async function socketRoutes (app) {
  function serve (socket, request) {
    const connection = request.wsConnection
    const { roles, expiresAt } = connection.identity
    connection.send({ type: 'hello', role: roles[0], expiresIn: expiresAt - Date.now() })

    socket.on('message', (data) => {
      const message = parse(data)
      // Read for each message: a refresh or a change of role replaces it.
      const { user } = connection.identity
      if (message?.type === 'say' && typeof message.text === 'string' && message.text.length <= MAX_TEXT) {
        // The sender and the audience come from the identity, never from the message.
        app.wsAuth.within(connection).all().send({ type: 'message', from: user, text: message.text })
      } else if (message?.type === 'drop') {
        // No closing handshake, as when a network fails.
        socket.terminate()
        for (const number of [1, 2, 3]) {
          app.wsAuth.within(connection).to({ user }).send({
            type: 'note', text: `Sent while a link was down: ${number} of 3`
          })
        }
      } else {
        connection.send({
          type: 'error', text: `Send { type: 'say', text } with at most ${MAX_TEXT} characters, or { type: 'drop' }`
        })
      }
    })
  }

  app.get('/ws/feed', { websocket: true }, serve)
  app.get('/ws/admin', { websocket: true, policy: 'admin' }, serve)
}
