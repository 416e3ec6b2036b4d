const tasks = []

/** Runs `task` when the current test ends, the latest first. */
export const later = (task) => void tasks.push(task)

export const mochaHooks = {
  async afterEach() {
    for (const task of tasks.splice(0).reverse()) await task()
  },
}
