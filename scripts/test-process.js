// A process that runs test files: one file by itself, or test-worker.js, which takes one file after another.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { root } from './project.js'

/** A worker prints this to stdout and to stderr when a file has passed and it can take another. */
export const END_OF_FILE = '\0end of file\0'

/** How long a file that tap has timed out gets to say why. */
const GRACE_SECONDS = 10

export class TestProcess {
  #child
  #seconds
  #exit
  #output = { stdout: '', stderr: '' }
  #onEndOfFile

  constructor (args, { seconds, isWorker }) {
    const env = { TAP_TIMEOUT: seconds, ...process.env }
    const stdio = ['ignore', 'pipe', 'pipe', isWorker ? 'ipc' : 'ignore']
    const child = this.#child = spawn(process.execPath, args, { cwd: root, env, stdio })
    this.#seconds = Number(env.TAP_TIMEOUT) + GRACE_SECONDS
    this.#exit = once(child, 'close').then(([code, signal]) => code ?? signal)
    for (const name of Object.keys(this.#output)) {
      child[name].setEncoding('utf8').on('data', (text) => this.#collect(name, text))
    }
    // A process that a file left behind may hold the pipes open for good.
    const closePipes = () => child.stdio.forEach((pipe) => pipe?.destroy())
    child.on('exit', () => setTimeout(closePipes, GRACE_SECONDS * 1000).unref())
  }

  #collect (name, text) {
    this.#output[name] += text
    if (Object.values(this.#output).every((output) => output.includes(END_OF_FILE))) this.#onEndOfFile()
  }

  get takesFiles () {
    return this.#child.connected
  }

  /** Resolves once the file is over, to what it printed and how it ended. */
  async run (file) {
    // A worker that has just died cannot be reached, and its exit says so.
    if (this.takesFiles) this.#child.send(file, () => {})
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), this.#seconds * 1000)
    const passed = new Promise((resolve) => { this.#onEndOfFile = () => resolve(0) })
    const exit = await Promise.race([passed, this.#exit])
    clearTimeout(timer)
    const { stdout, stderr } = this.#output
    this.#output = { stdout: '', stderr: '' }
    return { stdout: stdout.replace(END_OF_FILE, ''), stderr: stderr.replace(END_OF_FILE, ''), exit }
  }

  stop () {
    this.#child.kill('SIGKILL')
  }
}
