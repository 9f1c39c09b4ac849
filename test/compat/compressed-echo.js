/**
 * Runs in a browser.
 * Has `/session` echo large and small texts in turn, and gives the extension and whether each came back whole.
 */
export async function echoCompressed (socket) {
  const large = JSON.stringify(Array.from({ length: 300 }, (_, n) => ({ n, name: 'é' })))
  const whole = []
  await new Promise((resolve) => { socket.onopen = resolve })
  for (const text of [large, 'small', large, large.repeat(40)]) {
    socket.send(text)
    whole.push(text === await new Promise((resolve) => {
      socket.onmessage = ({ data }) => resolve(data)
      socket.onclose = resolve
    }))
  }
  return [socket.extensions.split(';')[0], ...whole]
}

export const ALL_WHOLE = ['permessage-deflate', true, true, true, true]
