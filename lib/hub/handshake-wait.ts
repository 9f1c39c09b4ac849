import type { LiveConnection } from '../core/connections/connection.js'
import { CloseCode } from '../protocol/close-codes.js'
import { errors } from '../support/errors.js'

/** Room for the headers of the frames that carry a handshake request. */
const FRAMING = 1024

/** Bounds the time and the bytes that a client may take before its handshake request. Gives a function that ends the wait. */
export function awaitHandshake (connection: LiveConnection, onLate: (error: Error) => void): () => void {
  const { handshakeTimeout, maxPayload } = connection.limits
  const transport = connection.request.raw.socket
  let bytesLeft = maxPayload + FRAMING
  // ws reports nothing of a message until that is whole, and has only the limit on batches.
  function count (chunk: Buffer): void {
    if (bytesLeft < 0 || (bytesLeft -= chunk.length) >= 0) return
    connection.exceed('maxPayload', CloseCode.MessageTooBig)
    // A closing socket would go on gathering the message.
    connection.socket.terminate()
  }
  const timer = setTimeout(() => onLate(new errors.FST_WS_AUTH_HUB_PROTOCOL(`no handshake request within ${handshakeTimeout} ms`)), handshakeTimeout).unref()
  transport.on('data', count)
  return () => {
    // The listener may still be called for the chunk that held the request.
    bytesLeft = -1
    clearTimeout(timer)
    transport.off('data', count)
  }
}
