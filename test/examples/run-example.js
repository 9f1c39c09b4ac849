import { spawn } from 'node:child_process'
import { fileURLToPath } from 'node:url'

/** Starts an example as a user would, on a free port. `ended` gives `{ code, stdout, stderr }`. */
export function spawnExample (t, name, { args = [], env } = {}) {
  const script = fileURLToPath(new URL(`../../examples/${name}`, import.meta.url))
  const child = spawn(process.execPath, [script, ...args], {
    env: { ...process.env, NODE_OPTIONS: '', PORT: '0', ...env }
  })
  const output = { stdout: '', stderr: '' }
  for (const stream of ['stdout', 'stderr']) child[stream].on('data', (chunk) => { output[stream] += chunk })
  const ended = new Promise((resolve) => child.on('close', (code) => resolve({ code, ...output })))
  t.teardown(() => {
    child.kill()
    return ended
  })
  return { child, output, ended }
}

/** Waits for an example's instructions, and gives the addresses and the `NAME=value` lines in them. */
export async function startExample (t, name, options) {
  const example = spawnExample(t, name, options)
  const hosts = await new Promise((resolve, reject) => {
    example.child.stdout.on('data', () => {
      const found = example.output.stdout.match(/(?<=(http|ws):\/\/)127\.0\.0\.1:\d+/g)
      if (found) resolve([...new Set(found)])
    })
    example.ended.then(({ stderr }) => reject(new Error(`${name} ended: ${stderr}`)))
  })
  const printed = Object.fromEntries(
    [...example.output.stdout.matchAll(/^([A-Z]+)=(.+)$/gm)].map((match) => match.slice(1))
  )
  return { ...example, hosts, printed, http: `http://${hosts[0]}`, ws: `ws://${hosts[0]}` }
}

/** An HTTP request with a bearer token and, if there is a `body`, JSON. */
export function call (url, { token, body, method = body ? 'POST' : 'GET', headers } = {}) {
  return fetch(url, {
    method,
    headers: {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(body && { 'content-type': 'application/json' }),
      ...headers
    },
    body: body && JSON.stringify(body)
  })
}
