# What `cmake --install` puts beside the programs, and the .deb that the target `package` makes.

# Only compiled here, for the warnings. A test links it against the installed library.
add_library(examples OBJECT ${PROJECT_SOURCE_DIR}/examples/hello.c)
target_include_directories(examples PRIVATE ${PROJECT_SOURCE_DIR}/include)

install(TARGETS tierblk_shared)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/ TYPE INCLUDE)
file(RELATIVE_PATH includes_from_libs ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(tierblk.pc.in tierblk.pc @ONLY)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/tierblk.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

install(FILES completion.bash RENAME tierblk
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ TYPE DOC PATTERN man EXCLUDE)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/examples TYPE DOC)
install(FILES ../prometheus/alerts.yml DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples)
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE TYPE DOC RENAME copyright)

find_program(SCDOC scdoc)
if(SCDOC)
  foreach(page tierblk.1 tierblkd.8)
    set(source ${PROJECT_SOURCE_DIR}/docs/man/${page}.scd)
    string(REGEX MATCH ".$" section ${page})
    add_custom_command(OUTPUT ${page}.gz COMMAND ${SCDOC} <${source} >${page}
                       COMMAND gzip -9nf ${page} DEPENDS ${source})
    install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${page}.gz
            DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
    list(APPEND pages ${page}.gz)
  endforeach()
  add_custom_target(man ALL DEPENDS ${pages})
else()
  message(WARNING "There is no scdoc, so there will be no man pages")
endif()

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The tierblk project")
set(CPACK_PACKAGE_DESCRIPTION
    "Thin block volumes, served over ublk and NBD, whose data stays on a local
drive while it is in use and moves to an S3 bucket once it has cooled.")
set(CPACK_PACKAGING_INSTALL_PREFIX ${CMAKE_INSTALL_PREFIX}) # the service names its program by path
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "ca-certificates, init-system-helpers, util-linux")
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "bash-completion, libnbd-bin, nbd-client, qemu-utils")
file(GLOB CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA debian/*)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)
