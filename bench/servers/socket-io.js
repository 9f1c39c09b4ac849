// Socket.IO takes upgrades straight from the HTTP server. Fastify only supplies the verifier that the others use.
import jwt from '@fastify/jwt'
import Fastify from 'fastify'
import { Server } from 'socket.io'
import { contend, items, isPostgres, jwtOptions, listen, postgresPool, redisClient } from './common.js'

contend(async ({ publicKey, onMessage, closeAtExpiry, store, resume, transport = 'websocket' }) => {
  const app = Fastify()
  await app.register(jwt, jwtOptions(publicKey))
  const io = new Server(app.server, {
    transports: [transport], httpCompression: false, serveClient: false, connectionStateRecovery: resume && {}
  })

  if (store && isPostgres(store)) {
    const { createAdapter } = await import('@socket.io/postgres-adapter')
    const pool = await postgresPool(store)
    await pool.query(`CREATE TABLE IF NOT EXISTS socket_io_attachments
      (id bigserial UNIQUE, created_at timestamptz DEFAULT now(), payload bytea)`)
    io.adapter(createAdapter(pool, { errorHandler () {} }))
  } else if (resume) {
    const { createAdapter } = await import('@socket.io/redis-streams-adapter')
    io.adapter(createAdapter(await redisClient(store)))
  } else if (store) {
    const { createAdapter } = await import('@socket.io/redis-adapter')
    io.adapter(createAdapter(await redisClient(store), await redisClient(store)))
  }

  // Its documentation advises this to save memory.
  io.engine.on('connection', (connection) => { connection.request = null })

  io.use((socket, next) => {
    try {
      socket.data.user = app.jwt.verify(socket.handshake.auth.token)
    } catch (error) {
      return next(error)
    }
    next()
  })

  const present = []
  io.on('connection', (socket) => {
    const { user } = socket.data
    if (store) socket.join(user.sub)
    if (onMessage === 'echo') socket.on('m', (text) => socket.emit('m', text))
    if (onMessage === 'reply') socket.on('echo', (text, reply) => reply(text))
    if (onMessage === 'stream') {
      socket.on('items', async (count, pause, reply) => {
        for await (const item of items(count, pause)) socket.emit('item', item)
        reply()
      })
    }
    if (onMessage === 'join') {
      socket.on('join', (room, reply) => {
        socket.join(room)
        reply()
        if (room !== 'lobby') return
        // It has no presence of its own. This is the usual way: the list to the newcomer, and the newcomer to the room.
        present.push({ user: user.sub, info: { name: user.sub } })
        socket.emit('present', present)
        socket.to(room).emit('present', present.slice(-1))
      })
    }
    if (onMessage === 'relay') {
      socket.join(user.org_id)
      socket.on('m', (text) => io.to(user.org_id).emit('m', text))
    }
    if (closeAtExpiry) {
      const timer = setTimeout(() => socket.disconnect(true), user.exp * 1000 - Date.now())
      socket.on('disconnect', () => clearTimeout(timer))
    }
  })

  return { ...await listen(app), send: (text, target) => (target ? io.to(target.user) : io).emit('m', text) }
})
