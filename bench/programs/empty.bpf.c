/* The least that a meter at a tc hook can do. */
__attribute__((section("tc"), used)) int empty(void) { return -1; }
