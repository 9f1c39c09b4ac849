// by-hand.js as an expert would write it: all that a socket is sent in one turn of the event loop leaves in one write.
import jwt from '@fastify/jwt'
import websocket from '@fastify/websocket'
import Fastify from 'fastify'
import { Sender } from 'ws'
import { contend, jwtOptions, listen } from './common.js'

const AS_TEXT = { binary: false }
const TEXT_FRAME = { fin: true, opcode: 1 }

contend(async ({ publicKey, onMessage, tls, framed }) => {
  const due = []

  // Corking at the first send costs more: ws's writes for every socket would stay in memory until the turn ends.
  function flush () {
    for (const peer of due.splice(0)) {
      const { socket, raw, queue } = peer
      peer.queue = []
      if (socket.readyState !== socket.OPEN) continue
      raw.cork()
      for (const bytes of queue) {
        if (framed) raw.write(bytes)
        else socket.send(bytes, AS_TEXT)
      }
      raw.uncork()
    }
  }

  function sendToEach (peers, payload) {
    const bytes = framed ? Buffer.concat(Sender.frame(payload, TEXT_FRAME)) : payload
    for (const peer of peers) {
      // Not process.nextTick, which runs after each socket's read, and so cannot batch the messages of a chat.
      if (peer.queue.push(bytes) === 1 && due.push(peer) === 1) setImmediate(flush)
    }
  }

  const app = Fastify({ https: tls })
  await app.register(jwt, jwtOptions(publicKey))
  await app.register(websocket)

  const everyone = new Set()
  const rooms = new Map()
  const preValidation = async (request) => { await request.jwtVerify() }
  app.get('/', { websocket: true, preValidation }, (socket, { user, socket: raw }) => {
    const peer = { socket, raw, queue: [] }
    everyone.add(peer)
    socket.on('close', () => everyone.delete(peer))
    if (onMessage === 'relay') {
      const room = rooms.get(user.org_id) ?? new Set()
      rooms.set(user.org_id, room.add(peer))
      socket.on('message', (data) => sendToEach(room, data))
      socket.on('close', () => room.delete(peer))
    }
  })

  return { ...await listen(app), send: (text) => sendToEach(everyone, Buffer.from(text)) }
})
