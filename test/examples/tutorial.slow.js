import { exec, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import t from 'tap'
import { chromium, openPage } from '../helpers/browser.js'

const root = fileURLToPath(new URL('../../', import.meta.url))
const tutorial = readFileSync(join(root, 'docs/tutorial.md'), 'utf8')
const captures = (text, pattern) => [...text.matchAll(pattern)].map((match) => match.slice(1))

/** Stands in for `npm install`, which needs the registry. Only the named packages can be imported. */
function link (folder, packages) {
  mkdirSync(join(folder, 'node_modules/.bin'), { recursive: true })
  for (const name of packages) {
    symlinkSync(
      name === 'fastify-ws-auth' ? root : join(root, 'node_modules', name),
      join(folder, 'node_modules', name)
    )
  }
  symlinkSync('../esbuild/bin/esbuild', join(folder, 'node_modules/.bin/esbuild'))
}

/**
 * Saves the page's files and runs its commands in an empty folder. Gives each user's address, as the server prints it.
 */
async function follow (t) {
  const cwd = mkdtempSync(join(tmpdir(), 'tutorial-'))
  t.teardown(() => rmSync(cwd, { recursive: true }))
  for (const [name, source] of captures(tutorial, /Save this as `(.+?)`:\n\n```\w+\n(.*?)```/gs)) {
    writeFileSync(join(cwd, name), source)
  }

  // Under `npm test`, npm's own variables would point the commands at this repository.
  const inherited = Object.entries(process.env).filter(([name]) => !/^npm_/i.test(name))
  const env = {
    ...Object.fromEntries(inherited), npm_config_offline: 'true', npm_config_update_notifier: 'false', PORT: '0'
  }
  const commands = captures(tutorial, /```sh\n(.*?)\n```/gs).flatMap(([block]) => block.split('\n'))
  const [program, ...args] = commands.pop().split(' ')
  for (const command of commands) {
    if (command.startsWith('npm install ')) link(cwd, command.split(' ').slice(2))
    else await promisify(exec)(command, { cwd, env })
  }

  const server = spawn(program, args, { cwd, env, stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(server, 'exit')
  t.teardown(() => server.kill() && exited)
  const addresses = new Map()
  for await (const line of createInterface(server.stdout)) {
    if (addresses.set(new URL(line).searchParams.get('name'), line).size === 3) break
  }
  return addresses
}

t.test('the tutorial runs as written, and each tab shows what its table says', { skip: chromium.skip }, async (t) => {
  const [addresses, blank] = await Promise.all([follow(t), openPage(t)])
  const browser = blank.context().browser()
  const [header, , ...rows] = tutorial.match(/^\| step .*?(?=\n\n)/ms)[0]
    .split('\n')
    .map((row) => row.split('|').slice(1, -1).map((cell) => cell.trim()))
  const users = header.slice(1).map((title) => title.replace(' sees', ''))
  const tabs = new Map()

  async function act (step) {
    const user = step.split(' ')[0]
    if (step.includes(' opens ')) {
      tabs.set(user, { page: await browser.newPage(), expected: [] })
      return tabs.get(user).page.goto(addresses.get(user))
    }
    const { page } = tabs.get(user)
    const typed = step.match(/types `(.+?)`/)?.[1]
    if (typed) await page.getByLabel('Message').fill(typed)
    await page.getByRole('button', { name: step.match(/presses \*\*(.+)\*\*/)[1] }).click()
  }

  async function expectLines (user, lines, step) {
    const { page, expected } = tabs.get(user)
    expected.push(...lines)
    const log = page.locator('pre')
    await log.filter({ hasText: new RegExp(`^(.*\\n){${expected.length}}`) }).waitFor()
    t.strictSame((await log.textContent()).trimEnd().split('\n'), expected, `${step}: ${user}'s tab`)
  }

  for (const [step, ...cells] of rows) {
    await act(step)
    for (const user of tabs.keys()) {
      await expectLines(user, captures(cells[users.indexOf(user)], /`(.+?)`/g).flat(), step)
    }
  }

  // A line that must not come would arrive before these answers.
  for (const user of ['Bob', 'Carol']) {
    await act(`${user} types \`Bye\` and presses **Say**`)
    await expectLines(user, [`${user}: Bye`], 'nothing else has come')
  }

  await tabs.get('Alice').page.reload()
  await expectLines('Bob', ['Alice is here'], 'Alice reloads')
})
