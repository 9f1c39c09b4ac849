import { fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'

const CALL_TIMEOUT = 180_000

/** A process that has called `serve()`. `execPath` names a runtime other than this Node, and `flags` are for Node. */
export class Child {
  #process
  #calls = new Map()
  #lastId = 0
  #ended

  constructor (file, execPath, flags = []) {
    this.#process = fork(fileURLToPath(file), {
      execPath,
      execArgv: execPath ? [] : ['--expose-gc', ...flags],
      stdio: ['ignore', 2, 2, 'ipc']
    })
    this.#process.on('message', ({ id, result, error }) => this.#calls.get(id)?.(error && new Error(error), result))
    this.#process.on('error', (error) => this.#end(error))
    this.#process.on('exit', (code, signal) => this.#end(new Error(`${file} ended with ${signal ?? code}`)))
    this.ready = this.#answer(0, 'start-up')
  }

  call (method, ...args) {
    if (this.#ended) return Promise.reject(this.#ended)
    this.#process.send({ id: ++this.#lastId, method, args })
    return this.#answer(this.#lastId, method)
  }

  async stop () {
    if (this.#ended) return
    this.#process.kill('SIGKILL')
    await once(this.#process, 'exit')
  }

  #answer (id, method) {
    return new Promise((resolve, reject) => {
      const settle = (error, result) => {
        clearTimeout(timer)
        this.#calls.delete(id)
        if (error) reject(error)
        else resolve(result)
      }
      const timer = setTimeout(settle, CALL_TIMEOUT, new Error(`${method} took more than ${CALL_TIMEOUT} ms`))
      this.#calls.set(id, settle)
    })
  }

  #end (error) {
    this.#ended = error
    for (const settle of this.#calls.values()) settle(error)
  }
}
