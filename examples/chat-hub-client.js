// A terminal client for chat-hub.js, on the official SignalR client.
import { createInterface } from 'node:readline'
import { HubConnectionBuilder, LogLevel } from '@microsoft/signalr'
import { fail } from './listen.js'

const [url, token] = process.argv.slice(2)
if (token === undefined || !URL.canParse(url)) {
  fail('Usage: node examples/chat-hub-client.js <url> <token>; chat-hub.js prints both.')
}

const chat = new HubConnectionBuilder()
  .withUrl(url, { accessTokenFactory: () => token })
  .configureLogging(LogLevel.None)
  .build()

// Other users' text must not steer this terminal.
const print = (line) => console.log(line.replace(/\p{Cc}/gu, ' '))

chat.on('Message', (user, text) => print(`<${user}> ${text}`))
chat.on('Notice', (text) => print(`* ${text}`))
chat.on('Alert', (text) => print(`! ${text}`))
chat.onclose((error) => error && fail(error.message))
await chat.start().catch((error) => fail(error.message))

for await (const line of createInterface(process.stdin)) {
  const [, method = 'say', argument = line] = /^\/(\w+) (.*)$/.exec(line) ?? []
  await chat.invoke(method, argument).catch((error) => print(`? ${error.message}`))
}
await chat.stop()
