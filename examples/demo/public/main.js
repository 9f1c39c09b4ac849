import { api, asOperator, pauseSignIn } from './api.js'
import { Card } from './card.js'
import { CARRIERS } from './carriers.js'
import { element, fromTemplate, showPerson } from './dom.js'

const byId = (id) => document.getElementById(id)
const sendForm = byId('send')
const connectForm = byId('connect')

const [people, nodes] = await Promise.all([asOperator('GET', 'people'), api('GET', 'nodes')])

function addOptions (select, values, label = String) {
  select.append(...values.map((value) => element('option', label(value), { value })))
}

function onSubmit (form, handle) {
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    handle(Object.fromEntries(new FormData(form)))
  })
}

const otherRole = ({ role }) => role === 'admin' ? 'member' : 'admin'

/** Shows a person's role wherever it stands on the page. */
function showRole (person, role) {
  const { user, tenant } = Object.assign(person, { role })
  const theirs = `[data-user="${window.CSS.escape(user)}"]`
  for (const detail of document.querySelectorAll(`${theirs} [data-part=detail]`)) {
    detail.textContent = `${tenant} ${role}`
  }
  document.querySelector(`${theirs} [data-part=role]`).textContent = `Make ${otherRole(person)}`
  connectForm.elements.user.options[people.indexOf(person)].textContent = `${user}, ${tenant} ${role}`
}

function openCard ({ user, route, carrier, lifetime, node }) {
  const person = people.find((person) => person.user === user)
  const onRole = (role) => showRole(person, role)
  return new Card(byId('cards'), {
    person,
    route,
    carrier,
    onRole,
    lifetime: Number(lifetime),
    node: nodes.find(({ name }) => name === node)
  })
}

/** Shows the call that the server makes for an action, then how it went. */
async function operate (code, action) {
  const outcome = byId('outcome')
  byId('ran').textContent = code
  Object.assign(outcome, { textContent: '…', className: '' })
  try {
    outcome.textContent = await action()
  } catch (error) {
    Object.assign(outcome, { textContent: error.message, className: 'bad' })
  }
}

function personRow (person) {
  const { user } = person
  const view = fromTemplate('person')
  showPerson(view, person)

  const reauthorize = `app.wsAuth\n  .to({ user: '${user}', tenant: ANY })\n  .reauthorize()`
  view.role.addEventListener('click', () => operate(reauthorize, async () => {
    const role = otherRole(person)
    await asOperator('POST', 'role', { user, role })
    showRole(person, role)
    return `${user} is now ${role}`
  }))
  view.revoke.addEventListener('click', () => operate(`app.wsAuth\n  .revoke({ user: '${user}' })`, async () => {
    const revoking = asOperator('POST', 'revoke', { user })
    pauseSignIn(user, revoking)
    await revoking
    return `Every token of ${user} is void`
  }))
  return view.root
}

onSubmit(sendForm, ({ text, ...choices }) => {
  const keys = Object.entries(choices).filter(([, value]) => value !== '')
  const clauses = [...keys.map(([key, value]) => `${key}: '${value}'`), ...choices.tenant === '' ? ['tenant: ANY'] : []]
  const selection = keys.length === 0 ? 'all()' : `to({ ${clauses.join(', ')} })`
  operate(`app.wsAuth\n  .${selection}\n  .publish(message)`, async () => {
    const { connections } = await asOperator('POST', 'send', {
      to: keys.length === 0 ? 'everyone' : Object.fromEntries(keys),
      text
    })
    return `Sent to ${connections} connection${connections === 1 ? '' : 's'}`
  })
})

onSubmit(connectForm, (settings) => openCard(settings).reveal())

byId('try-refusal').addEventListener('click', () => {
  const member = people.find(({ role }) => role === 'member')
  if (member === undefined) byId('outcome').textContent = 'Make someone a member first'
  else openCard({ user: member.user, route: '/ws/admin', carrier: 'client', lifetime: 10_000, node: 'A' }).reveal()
})

const users = people.map(({ user }) => user)
addOptions(sendForm.elements.tenant, [...new Set(people.map(({ tenant }) => tenant))])
addOptions(sendForm.elements.user, users)
addOptions(connectForm.elements.user, users)
addOptions(connectForm.elements.carrier, Object.keys(CARRIERS), (name) => CARRIERS[name].label)
addOptions(connectForm.elements.node, nodes.map(({ name }) => name))
byId('people').append(...people.map(personRow))
for (const person of people) showRole(person, person.role)

const thisNode = nodes.find(({ port }) => String(port) === window.location.port)
if (thisNode) {
  byId('this-node').textContent = `The controls act on node ${thisNode.name}`
  byId('this-node').hidden = byId('node-field').hidden = false
}

// The newest card comes first.
openCard({ user: 'dave', route: '/ws/feed', carrier: 'cookie', lifetime: 600_000, node: 'B' })
openCard({ user: 'carol', route: '/ws/feed', carrier: 'ticket', lifetime: 600_000, node: 'A' })
openCard({ user: 'bob', route: '/ws/feed', carrier: 'client', lifetime: 60_000, node: 'B' })
openCard({ user: 'alice', route: '/ws/admin', carrier: 'client', lifetime: 10_000, node: 'A' })
